/* A stream's recent records, kept in memory to be applied and sent to other peers. A peer that is further
 * behind than the log reaches takes a catch-up instead. An entry's index counts the entries added before
 * it. */
#ifndef COPSE_CORE_STREAM_RECORD_LOG_H
#define COPSE_CORE_STREAM_RECORD_LOG_H

#include "core/replica/record.h"

#define LONE_RECORD_PAUSE SECONDS(1) /* A record counts as alone if it comes after this long. */

struct log_entry {
	position at;
	uint64_t offset;                 /* The bytes of all entries before it, as they were added. */
	usec added, pause;               /* The pause is the time since the entry before. */
	file_id file, other_file;        /* The files whose versions it may raise; 0 for none. */
	uint64_t version, other_version; /* Their versions, once it is applied. */
	struct buffer *message;          /* The encoded MESSAGE_RECORD. */
	bool stripped;                   /* log_drop_data() has taken the data out of `message`. */
	bool write;                      /* It is a write of content. */
	bool metadata_only; /* It is a write whose data is neither in `message` nor in `blobs`. */
	bool raises_version;
	uint32_t blob_count;
	struct blob *blobs; /* Where an applied write's data is on the disk. */
};

struct record_log {
	position base;       /* The position that the first entry follows. */
	uint64_t first, end; /* The index of the first entry, and one past that of the last. */
	uint64_t end_offset; /* The `offset` that the next entry will have. */
	usec last_added;
	size_t memory;             /* Bytes in messages. */
	size_t capacity;           /* A power of two, or 0. */
	struct log_entry *entries; /* A ring buffer. */
};

/* Empty the log and free its memory. The next record must follow `base`. */
void log_reset(struct record_log *log, position base);
/* Add the record that follows the last one. The log takes a reference to `message`, its encoded form. */
struct log_entry *log_append(struct record_log *log, const struct record *record, struct buffer *message,
			     usec now);
void log_drop_first(struct record_log *log);
void log_drop_last(struct record_log *log);

struct log_entry *log_at(const struct record_log *log, uint64_t index);
/* The position that the entry at `index` follows. `index` may be the end. */
position log_before(const struct record_log *log, uint64_t index);
/* The `offset` of the entry at `index`, which may be the end. */
uint64_t log_offset(const struct record_log *log, uint64_t index);
/* The index of the first entry after the position `at`, or the end. */
uint64_t log_after(const struct record_log *log, position at);

/* Remember the versions and blobs that applying the entry has produced. */
void log_note_effect(struct log_entry *entry, const struct effect *effect);
/* Free the memory of a write's data, if blobs have the data. With `may_lose`, free it even if none do; the
 * write is then metadata-only for good. */
void log_drop_data(struct record_log *log, struct log_entry *entry, bool may_lose);
/* Get the entry's message, which the caller releases. A write carries its data only if `with_data` is set and
 * this peer has the data, which may be read from the disk. Errors are as in disk.h. */
int log_load(const struct log_entry *entry, struct disk *disk, bool with_data, struct buffer **message);

#endif
