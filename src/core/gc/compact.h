/* Compaction: the content that is still used is copied out of a segment that is mostly unused, and the
 * segment is dropped. Each peer does this by itself, with no record. */
#ifndef COPSE_CORE_GC_COMPACT_H
#define COPSE_CORE_GC_COMPACT_H

#include "core/cache/fetch.h"

struct compaction {
	struct env *env;
	struct replica *replica;
	struct streams *streams;
	struct cache *cache;
	struct fetches *fetches;

	usec scan_due;
	usec dropped_at;      /* When a segment was last dropped that had content to move. */
	uint64_t victim_live; /* The bytes that there were to move out of the last victim. */
	uint32_t scanned;     /* The last segment looked at. */
	uint32_t victim;      /* The segment that is being emptied, or 0. */
	uint32_t damaged;     /* The last segment that could not be emptied, which has been logged. */
	struct segment open;
	usec open_since; /* When the open segment was first seen at that size. */
};

/* Look for a segment to empty, or go on emptying one. */
void compact_run(struct compaction *compaction);

/* The least that compaction frees when the disk is nearly full, if the store holds this much content. */
uint64_t compact_reclaimable(const struct compaction *compaction, uint64_t held);

#endif
