/* Evicting content from the cache. It gives up only bytes that are stable and that the keepers have. */
#ifndef COPSE_CORE_CACHE_EVICTION_H
#define COPSE_CORE_CACHE_EVICTION_H

#include "core/cache/range_fetch.h"

struct eviction {
	struct env *env;
	struct replica *replica;
	struct leases *leases;
	struct streams *streams;
	struct cache *cache;
	struct fetches *fetches;
	struct range_fetches *range_fetches;

	file_id victim;
	uint64_t victim_at;
	uint32_t postponed_count;
	file_id *postponed; /* They could not be evicted, and are tried again when that is due. */
	usec postponed_due;
};

/* Evict the file now, if that is safe. */
void eviction_evict_now(struct eviction *eviction, struct inode *inode);
void eviction_run(struct eviction *eviction);

void eviction_close(struct eviction *eviction);

#endif
