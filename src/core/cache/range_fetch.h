/* The calls that wait until a range of a file has been fetched. */
#ifndef COPSE_CORE_CACHE_RANGE_FETCH_H
#define COPSE_CORE_CACHE_RANGE_FETCH_H

#include "core/cache/fetch.h"

/* A file that is being read in order. */
struct sequential_read {
	file_id file;
	uint64_t missed, end; /* The last read that missed, and how far was fetched for it. */
	uint64_t ahead;
};

#define SEQUENTIAL_READS 16

struct range_fetches {
	struct env *env;
	struct replica *replica;
	struct calls *calls;
	struct leases *leases;
	struct cache *cache;
	struct fetches *fetches;

	struct sequential_read sequential[SEQUENTIAL_READS];
};

/* As range_fetch_for_read(). With FETCH_BACKGROUND it goes on past what is lost, and then ends in -ENODATA.
 */
void range_fetch_start(struct range_fetches *range_fetches, file_id file, uint64_t offset, uint64_t size,
		       uint32_t flags, struct call *call);
/* Whether a call waits for a part of this extent's chunks. */
bool range_fetch_awaits(const struct range_fetches *range_fetches, file_id file, const struct extent *extent);

void range_fetch_for_read(struct range_fetches *range_fetches, file_id file, uint64_t offset, size_t size,
			  bool damaged, struct call *call);

#endif
