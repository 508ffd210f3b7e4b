/* The end of the log. Records gather in memory, and a thread writes and syncs them. */
#ifndef COPSE_STORE_SEGMENT_LOG_H
#define COPSE_STORE_SEGMENT_LOG_H

#include "store/reserve.h"
#include "store/segment_record.h"
#include "store/segments.h"

struct log;

/* Go on at `end`, where replay stopped. Close the result even after a failure. */
int log_open(struct log **log, int directory, struct segments *segments, struct mark end,
	     uint64_t segment_size, struct reserve *reserve, struct alarm *alarm);
/* Writes what was offered, and drops the rest. */
void log_close(struct log *log);

/* Returns where the body lies. */
struct blob log_add(struct log *log, enum record_kind kind, struct slice body);
/* Start a new segment. */
void log_seal(struct log *log);
struct mark log_end(const struct log *log);
/* Bytes appended since the log was opened. */
uint64_t log_appended(const struct log *log);
/* Copy out a blob if it is still in memory. If not, it is in its file or nowhere. */
bool log_read(struct log *log, const struct blob *blob, uint8_t *out);

/* Hand the records so far to the thread, as happens unasked when many have gathered. If `ticket` is higher
 * than any before, it syncs them too, raises log_synced() to the ticket, and wakes the owner. */
void log_offer(struct log *log, uint64_t ticket);
bool log_all_offered(const struct log *log);
uint64_t log_synced(struct log *log);
/* Wait for all that was offered; false if the store has failed. Any thread may call. */
bool log_wait(struct log *log);

/* Bytes not yet written, and whether they are too many. The owner is woken when they no longer are. */
uint64_t log_backlog(struct log *log);
bool log_busy(struct log *log);
/* Free the memory that is kept for the next burst. */
void log_rest(struct log *log);

#endif
