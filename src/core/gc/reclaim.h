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

	/* A round drops the files that had no name when it began. It first waits until that can no longer be
	 * undone, and all peers have had the chance to say that they have them open. */
	enum { ROUND_IDLE, ROUND_WAITING, ROUND_DROPPING } stage;
	usec due, began;
	struct vector positions; /* What this peer had applied when the round began. */
	file_id from;            /* Where the dropping goes on. */
};

void reclaim_open(struct reclaim *reclaim);
void reclaim_close(struct reclaim *reclaim);
/* Take the next step of a round. */
void reclaim_run(struct reclaim *reclaim);
/* Abandon the present round. Records were undone, so files may have their names back. */
void reclaim_restart(struct reclaim *reclaim);

/* A regular file that is open here has no name. */
void reclaim_note_open_orphan(struct reclaim *reclaim, file_id file);
/* Encode the ids of those files, for a heartbeat. */
void reclaim_list_open_orphans(const struct reclaim *reclaim, struct wire *list);

#endif
