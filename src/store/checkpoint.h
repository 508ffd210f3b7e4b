/* Moving cells from memory into the index, and removing the segments that this makes needless. */
#ifndef COPSE_STORE_CHECKPOINT_H
#define COPSE_STORE_CHECKPOINT_H

#include "store/cell_map.h"
#include "store/segment_log.h"

/* What checkpoints work on. All stay the caller's. */
struct checkpoint_parts {
	struct wakeup *wakeup;
	struct cell_map *cells;
	struct index *index;
	struct segment_log *log;
	struct reserve *reserve;
	struct segments *segments;
	int segments_directory;
};

struct checkpointer;

/* `replayed`: the log goes on past the index's mark. Close the result even after a failure. */
int checkpointer_open(struct checkpointer **checkpointer, struct checkpoint_parts parts, bool replayed);
void checkpointer_close(struct checkpointer *checkpointer);

/* Between turns: take up a checkpoint that has ended, and remove the segments that are free to go.
 * Returns when the next checkpoint should start. */
usec checkpointer_run(struct checkpointer *checkpointer, usec now);
/* Start one. The batch must have ended, and a sync of the whole log must have been offered. */
void checkpointer_start(struct checkpointer *checkpointer);
/* Wait until the one that is under way has ended. */
void checkpointer_wait(struct checkpointer *checkpointer);

/* Whether checkpoints have fallen too far behind, or a full device waits for one to free a segment.
 * The owner is woken when that ends. */
bool checkpointer_busy(const struct checkpointer *checkpointer);
/* As in struct disk. */
void checkpointer_drop(struct checkpointer *checkpointer, uint32_t segment);

#endif
