/* The calls that wait until a range of a file has been fetched. */
#ifndef COPSE_CORE_CACHE_RANGE_FETCH_H
#define COPSE_CORE_CACHE_RANGE_FETCH_H

#include "copse/core/runtime/call.h"
#include "core/replica/content.h"

struct peer;

/* A file that is being read in order. */
struct sequential_read {
	file_id file;
	uint64_t missed, end; /* The last read that missed, and how far was fetched for it. */
	uint64_t ahead;
};

#define SEQUENTIAL_READS 16

/* As peer_fetch(). With FETCH_BACKGROUND it goes on past what is lost, and then ends in -ENODATA. */
void range_fetch_start(struct peer *peer, file_id file, uint64_t offset, uint64_t size, uint32_t flags,
		       struct call *call);
/* Whether a call waits for a part of this extent's chunks. */
bool range_fetch_awaits(const struct peer *peer, file_id file, const struct extent *extent);

#endif
