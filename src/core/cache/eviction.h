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

	file_id victim;     /* The file that is partly evicted, or 0. */
	uint64_t victim_at; /* The offset at which its eviction goes on. */
	uint32_t postponed_count;
	file_id *postponed; /* Files that could not be evicted, and are tried again at `postponed_due`. */
	usec postponed_due;
};

void eviction_close(struct eviction *eviction);
/* Evict some content if the cache is over its size, or the disk is low on space. */
void eviction_run(struct eviction *eviction);
/* Evict the file now, wherever it stands in the queue, if that is safe. */
void eviction_evict_now(struct eviction *eviction, struct inode *inode);

#endif
