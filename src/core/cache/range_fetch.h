/* The calls that wait until a range of a file has been fetched. */
#ifndef COPSE_CORE_CACHE_RANGE_FETCH_H
#define COPSE_CORE_CACHE_RANGE_FETCH_H

#include "core/cache/fetch.h"

/* The latest miss in a file, by which sequential reads are recognized. */
struct sequential_read {
	file_id file;
	uint64_t missed, end; /* The offset of the last read that missed, and how far was fetched for it. */
	uint64_t ahead;       /* Bytes of read-ahead. */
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

/* See peer_fetch(). This also reads ahead. */
void range_fetch_for_read(struct range_fetches *range_fetches, file_id file, uint64_t offset, size_t size,
			  bool damaged, struct call *call);
/* The same with no read-ahead, and with `flags` of enum fetch_flag. With FETCH_BACKGROUND the call goes on
 * past chunks that no peer has, and then ends in -ENODATA. */
void range_fetch_start(struct range_fetches *range_fetches, file_id file, uint64_t offset, uint64_t size,
		       uint32_t flags, struct call *call);
/* Whether the extent overlaps the chunks that a call waits for. */
bool range_fetch_awaits(const struct range_fetches *range_fetches, file_id file, const struct extent *extent);

#endif
