/* The sliding window of one node in a tree (Hu, Bhuyan and Feng). It spans the log entries that the node has
 * admitted and that its slowest child has not released, and has room for k versions of any file. */
#ifndef COPSE_CORE_STREAM_WINDOW_H
#define COPSE_CORE_STREAM_WINDOW_H

#include "core/stream/record_log.h"

#define WINDOW_BUCKETS 1024 /* Files that hash to the same bucket share their k versions. */

struct window {
	uint64_t floor, top; /* The log index of its first entry, and one past that of its last. */
	uint64_t bytes;      /* The most that it should span, for all files together. window.c clamps it. */
	bool refused;        /* A writer has had to wait since the load meter last cleared this. */
	uint16_t versions[WINDOW_BUCKETS]; /* The number of its entries in each bucket. */
};

/* Make the window empty, at the end of the log. */
void window_reset(struct window *window, const struct record_log *log);
/* Whether one more record for these files fits. 0 is no file. */
bool window_has_room(const struct window *window, const struct record_log *log, uint32_t k, file_id file,
		     file_id other_file);
/* Extend the window by the entry at `top`. */
void window_admit(struct window *window, const struct record_log *log);
/* Move the floor past the entries up to the position `released`. */
void window_slide(struct window *window, const struct record_log *log, position released);
/* A writer has found the window full. */
void window_note_refusal(struct window *window);

#endif
