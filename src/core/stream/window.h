/* The sliding window of one node in a tree (Hu, Bhuyan and Feng). It spans the log entries that the node
 * has let through and that its slowest child has not released, and holds at most k versions of any file. */
#ifndef COPSE_CORE_STREAM_WINDOW_H
#define COPSE_CORE_STREAM_WINDOW_H

#include "core/stream/record_log.h"

#define WINDOW_BUCKETS 1024 /* Files that share a bucket share their k versions. */

struct window {
	uint64_t floor, top; /* Log indexes. */
	uint64_t bytes;      /* To span at most, whatever the files; within bounds of its own. */
	bool refused;        /* A writer has had to wait since this was cleared. */
	uint16_t versions[WINDOW_BUCKETS];
};

void window_reset(struct window *window, const struct record_log *log);
/* Whether one more record for these files fits. 0 is no file. */
bool window_has_room(const struct window *window, const struct record_log *log, uint32_t k, file_id file,
		     file_id other_file);
/* Take in the entry at the top. */
void window_admit(struct window *window, const struct record_log *log);
/* Let go of the entries up to `released`. */
void window_slide(struct window *window, const struct record_log *log, position released);

/* A writer has found the window full. */
void window_note_refusal(struct window *window);

#endif
