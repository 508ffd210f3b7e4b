/* Giving space back: files with no name are dropped, and segments that are mostly unused are compacted.
 * Each peer does both by itself, with no record. */
#ifndef COPSE_CORE_GC_RECLAIM_H
#define COPSE_CORE_GC_RECLAIM_H

#include "copse/core/platform/disk.h"
#include "core/model/position.h"

struct peer;

struct reclaim {
	/* Files with no name that are open here. Heartbeats list them, and no peer drops them. */
	uint32_t held_count;
	file_id *open_orphans;

	/* A round drops the files that had no name when it began, once that can no longer be undone and
	 * all peers have had the chance to say that they hold them. */
	enum { ROUND_IDLE, ROUND_WAITING, ROUND_DROPPING } stage;
	usec due, began;
	struct vector seen;
	file_id from;

	usec survey_due;
	uint32_t surveyed; /* The last segment looked at. */
	uint32_t victim;   /* The one being emptied, or 0. */
	uint32_t damaged;  /* One that could not be. */
	struct segment open;
	usec open_since; /* When the open segment was first seen at that size. */
};

void reclaim_open(struct peer *peer);
void reclaim_close(struct reclaim *reclaim);
void reclaim_run(struct peer *peer);
/* Records were undone, so files may have their names back. */
void reclaim_restart(struct peer *peer);
void reclaim_list_open(const struct reclaim *reclaim, struct wire *list);

#endif
