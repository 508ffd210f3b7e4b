/* Appending to the log of segments. Records are buffered in memory, and a thread writes and syncs them. */
#ifndef COPSE_STORE_SEGMENT_LOG_H
#define COPSE_STORE_SEGMENT_LOG_H

#include "store/reserve.h"
#include "store/segment_record.h"
#include "store/segments.h"

struct segment_log;

/* Continue the log at `end`, where replay stopped. Close the result even after a failure. */
int segment_log_open(struct segment_log **log, int directory, struct segments *segments,
		     struct log_position end, uint64_t segment_size, struct reserve *reserve,
		     struct wakeup *wakeup);
/* Writes what was submitted, and drops the rest. */
void segment_log_close(struct segment_log *log);

/* Append a record, and return where its body lies. */
struct blob segment_log_add(struct segment_log *log, enum segment_record_kind kind, struct slice body);
/* Start a new segment. */
void segment_log_seal(struct segment_log *log);
struct log_position segment_log_end(const struct segment_log *log);
/* Bytes appended since the log was opened. */
uint64_t segment_log_appended(const struct segment_log *log);
/* Copy out a blob if it is still in memory. If this returns false, the blob is in its segment's file, if
 * anywhere. */
bool segment_log_read(struct segment_log *log, const struct blob *blob, uint8_t *out);

/* Submit the records so far to the thread, which also happens by itself when many are buffered. If `ticket`
 * is higher than any before, the thread syncs them too, raises segment_log_synced() to it, and wakes the
 * owner. */
void segment_log_submit(struct segment_log *log, uint64_t ticket);
bool segment_log_all_submitted(const struct segment_log *log);
uint64_t segment_log_synced(struct segment_log *log);
/* Wait until all that was submitted is done. Returns false if the store has failed. Any thread may call. */
bool segment_log_wait(struct segment_log *log);

/* Bytes not yet written, and whether they are too many. The owner is woken when they no longer are. */
uint64_t segment_log_backlog(struct segment_log *log);
bool segment_log_busy(struct segment_log *log);
/* Free the spare buffers that are kept for the next burst. */
void segment_log_free_spares(struct segment_log *log);

#endif
