/* A stream's recent records, in memory, for feeding others. A peer that is further behind than the log
 * reaches takes a catch-up instead. Entries are numbered as they are added. */
#ifndef COPSE_CORE_STREAM_RECORD_LOG_H
#define COPSE_CORE_STREAM_RECORD_LOG_H

#include "core/replica/record.h"

struct log_entry {
	position at;
	uint64_t offset; /* The bytes of all entries before it. */
	usec added;
	file_id file, other_file;        /* Those whose versions it may raise; 0 for none. */
	uint64_t version, other_version; /* Theirs, once it is applied. */
	struct buffer *message;          /* Hollow once it is shed. */
	bool stripped;
	bool write; /* Of content. Unless it is hollow, `message` or the blobs hold its data. */
	bool metadata_only;
	bool raises_version;
	uint32_t blob_count;
	struct blob *blobs;
};

struct record_log {
	position base; /* What the first entry follows. */
	uint64_t first, end;
	uint64_t end_offset;
	size_t memory; /* Bytes in messages. */
	size_t capacity;
	struct log_entry *entries;
};

/* Empty it, and free its memory. */
void log_reset(struct record_log *log, position base);
struct log_entry *log_append(struct record_log *log, const struct record *record, struct buffer *message,
			     usec now);
void log_drop_first(struct record_log *log);
void log_drop_last(struct record_log *log);

struct log_entry *log_at(const struct record_log *log, uint64_t index);
/* The position that the entry at `index`, which may be the end, follows. */
position log_before(const struct record_log *log, uint64_t index);
uint64_t log_offset(const struct record_log *log, uint64_t index);
/* The index of the first entry above `at`. */
uint64_t log_after(const struct record_log *log, position at);

void log_note_effect(struct log_entry *entry, const struct effect *effect);
/* Let go of a write's data. With `may_lose` also if no blobs have it; then it is hollow for good. */
void log_drop_data(struct record_log *log, struct log_entry *entry, bool may_lose);
/* The message, which the caller releases; a write's with its data only if `with_data` and it has any. Errors
 * are as in disk.h. */
int log_load(const struct log_entry *entry, struct disk *disk, bool with_data, struct buffer **message);

#endif
