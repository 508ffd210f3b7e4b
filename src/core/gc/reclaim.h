/* Dropping the files that have no name. Each peer does this by itself, with no record. */
#ifndef COPSE_CORE_GC_RECLAIM_H
#define COPSE_CORE_GC_RECLAIM_H

#include "core/stream/stream.h"

struct reclaim {
	struct env *env;
	struct replica *replica;
	struct contacts *contacts;
	struct streams *streams;

	/* Files with no name that are open here. Heartbeats list them, and no peer drops them. */
	uint32_t open_orphan_count;
	file_id *open_orphans;

	/* A round drops the files that had no name when it began, once that can no longer be undone and
	 * all peers have had the chance to say that they hold them. */
	enum { ROUND_IDLE, ROUND_WAITING, ROUND_DROPPING } stage;
	usec due, began;
	struct vector positions;
	file_id from;
};

void reclaim_open(struct reclaim *reclaim);
void reclaim_close(struct reclaim *reclaim);
void reclaim_run(struct reclaim *reclaim);
/* Records were undone, so files may have their names back. */
void reclaim_restart(struct reclaim *reclaim);
void reclaim_list_open_orphans(const struct reclaim *reclaim, struct wire *list);

/* A regular file that is open here has no name. */
void reclaim_note_open_orphan(struct reclaim *reclaim, file_id file);

#endif
