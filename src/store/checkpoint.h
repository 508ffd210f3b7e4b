/* Checkpoints, which move cells from memory into the index and then remove the segments that were dropped. */
#ifndef COPSE_STORE_CHECKPOINT_H
#define COPSE_STORE_CHECKPOINT_H

#include "store/cell_map.h"
#include "store/segment_log.h"

/* The parts of the store that checkpoints work on. All stay the caller's. */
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

/* `replayed` says that the log continues past the position in the index. Close the result even after a
 * failure. */
int checkpointer_open(struct checkpointer **checkpointer, struct checkpoint_parts parts, bool replayed);
void checkpointer_close(struct checkpointer *checkpointer);

/* Call this between turns. It finishes a checkpoint that has been written, and removes the dropped segments
 * that are no longer needed. Returns when the next checkpoint should start. */
usec checkpointer_run(struct checkpointer *checkpointer, usec now);
/* Start a checkpoint. The batch must have ended, and a sync of the whole log must have been submitted. */
void checkpointer_start(struct checkpointer *checkpointer);
/* Wait until the checkpoint that is under way has been written. */
void checkpointer_wait(struct checkpointer *checkpointer);

/* Whether checkpoints have fallen too far behind, or a full device waits for one to free a segment.
 * The owner is woken when that ends. */
bool checkpointer_busy(const struct checkpointer *checkpointer);
/* Implements `drop` of struct disk. */
void checkpointer_drop(struct checkpointer *checkpointer, uint32_t segment);

#endif
