/* Keeps the log in a ring buffer, and drops and reloads the data of writes. */
#include "core/stream/record_log.h"

#include "core/proto/message.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

#define CAPACITY_MIN 16

struct log_entry *log_at(const struct record_log *log, uint64_t index)
{
	assert(index >= log->first && index < log->end);
	return &log->entries[index & (log->capacity - 1)];
}

position log_before(const struct record_log *log, uint64_t index)
{
	return index == log->first ? log->base : log_at(log, index - 1)->at;
}

uint64_t log_offset(const struct record_log *log, uint64_t index)
{
	assert(index >= log->first && index <= log->end);
	return index == log->end ? log->end_offset : log_at(log, index)->offset;
}

uint64_t log_after(const struct record_log *log, position at)
{
	uint64_t low = log->first, high = log->end;

	while (low < high) {
		uint64_t middle = low + (high - low) / 2;

		if (log_at(log, middle)->at <= at)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

static void resize(struct record_log *log, size_t capacity)
{
	struct log_entry *entries = reallocate(NULL, capacity, sizeof(*entries));

	for (uint64_t index = log->first; index < log->end; index++)
		entries[index & (capacity - 1)] = *log_at(log, index);
	free(log->entries);
	log->entries = entries;
	log->capacity = capacity;
}

struct log_entry *log_append(struct record_log *log, const struct record *record, struct buffer *message,
			     usec now)
{
	assert(record->previous == log_before(log, log->end) && record->stamp.at > record->previous);
	if (log->end - log->first == log->capacity)
		resize(log, GREATER(2 * log->capacity, CAPACITY_MIN));
	struct log_entry *entry = log_at(log, log->end++);
	const struct change *change = &record->change;
	usec pause = now - log->last_added;

	log->last_added = now;
	*entry = (struct log_entry){.at = record->stamp.at,
				    .offset = log->end_offset,
				    .added = now,
				    .pause = pause,
				    .file = change->file,
				    .raises_version = change_raises_version(change),
				    .write = change->kind == CHANGE_WRITE,
				    .metadata_only = change_is_metadata_only(change),
				    .message = buffer_ref(message)};
	if (change->kind == CHANGE_RENAME && change->from != change->file)
		entry->other_file = change->from;
	log->end_offset += message->size;
	log->memory += message->size;
	return entry;
}

static void release(struct record_log *log, struct log_entry *entry)
{
	log->memory -= entry->message->size;
	buffer_unref(entry->message);
	free(entry->blobs);
}

void log_drop_first(struct record_log *log)
{
	struct log_entry *entry = log_at(log, log->first);

	log->base = entry->at;
	release(log, entry);
	log->first++;
	if (log->capacity > CAPACITY_MIN && log->end - log->first < log->capacity / 8)
		resize(log, log->capacity / 2);
}

void log_drop_last(struct record_log *log)
{
	struct log_entry *entry = log_at(log, log->end - 1);

	log->end_offset = entry->offset;
	release(log, entry);
	log->end--;
}

void log_reset(struct record_log *log, position base)
{
	while (log->first < log->end)
		log_drop_last(log);
	free(log->entries);
	*log = (struct record_log){.base = base};
}

void log_note_effect(struct log_entry *entry, const struct effect *effect)
{
	entry->version = effect->version;
	entry->other_version = effect->other_version;
	entry->blob_count = effect->blob_count;
	if (effect->blob_count)
		entry->blobs = duplicate(effect->blobs, effect->blob_count * sizeof(*effect->blobs));
}

static size_t data_size(const struct log_entry *entry)
{
	size_t size = 0;

	for (uint32_t i = 0; i < entry->blob_count; i++)
		size += entry->blobs[i].size;
	return size;
}

/* The entry's message without the data of its write. A stripped entry keeps this, and log_load() can make the
 * full message from it and the blobs. */
static struct buffer *metadata_only_message(const struct log_entry *entry)
{
	struct message message;

	if (entry->stripped || entry->metadata_only ||
	    !message_decode(buffer_slice(entry->message), &message))
		return buffer_ref(entry->message);
	record_strip_data(&message.record);
	return message_encode(&message);
}

void log_drop_data(struct record_log *log, struct log_entry *entry, bool may_lose)
{
	if (!entry->write || entry->stripped || (entry->blob_count == 0 && !may_lose))
		return;
	struct buffer *without_data = metadata_only_message(entry);

	log->memory += without_data->size - entry->message->size;
	buffer_unref(entry->message);
	entry->message = without_data;
	entry->stripped = true;
	entry->metadata_only |= entry->blob_count == 0;
}

int log_load(const struct log_entry *entry, struct disk *disk, bool with_data, struct buffer **message)
{
	struct message decoded;

	if (entry->write && !with_data) {
		*message = metadata_only_message(entry);
		return 0;
	}
	if (!entry->stripped || entry->metadata_only ||
	    !message_decode(buffer_slice(entry->message), &decoded)) {
		*message = buffer_ref(entry->message);
		return 0;
	}
	struct buffer *data = buffer_new(data_size(entry));
	size_t at = 0;
	int error = 0;

	for (uint32_t i = 0; i < entry->blob_count && error != -EIO; at += entry->blobs[i++].size) {
		int failure = disk->read(disk, &entry->blobs[i], data->data + at);

		error = failure ? failure : error;
	}
	decoded.record.change.flags &= ~(uint32_t)WRITE_METADATA_ONLY;
	decoded.record.change.data = buffer_slice(data);
	*message = error ? NULL : message_encode(&decoded);
	buffer_unref(data);
	return error;
}
