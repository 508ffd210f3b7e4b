/* Buffers the log's records, and passes them from the loop to the thread that writes them. */
#include "store/segment_log.h"

#include "store/io_thread.h"
#include "store/segment_writer.h"

#include <assert.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#define BUFFER_SIZE (528 * KIB) /* Room for eight of the largest blobs. */
#define SUBMIT_SIZE (256 * KIB) /* Enough to be worth waking the thread. */
#define BACKLOG_MAX (16 * MIB)  /* Enough to keep writers going during the sync at the end of a segment. */
#define SPARES_MAX (BACKLOG_MAX / BUFFER_SIZE)

/* Consecutive records of one segment. The loop appends to a buffer while the thread writes its earlier
 * part. */
struct log_buffer {
	uint32_t segment, offset;
	size_t capacity;
	size_t size;                  /* Only the loop uses this. */
	size_t submitted, written;    /* The mutex protects these. */
	TAILQ_ENTRY(log_buffer) link; /* Changed by the loop, under the mutex. */
	uint8_t data[];
};

TAILQ_HEAD(log_buffers, log_buffer);

struct segment_log {
	struct wakeup *wakeup;
	struct segments *segments;
	uint64_t segment_size;

	/* Only the loop uses these. */
	struct log_position end;
	uint64_t appended;
	struct log_buffers spares;
	size_t spare_count;

	/* The loop changes these under the mutex. */
	pthread_mutex_t mutex;
	struct log_buffers buffers;
	uint64_t submitted; /* Bytes, like `appended` and `written`. */
	uint32_t submitted_segment;
	uint64_t ticket;

	/* These belong to the thread. */
	struct io_thread *thread;
	struct io_job job;
	struct segment_writer writer;
	_Atomic uint64_t written, synced;
	_Atomic uint64_t durable; /* The log_point() up to which all is synced. */
};

/* Write the next bytes that were submitted, if there are any. */
static void write_some(struct segment_log *log)
{
	struct log_buffer *buffer;
	int result = 0;

	pthread_mutex_lock(&log->mutex);
	TAILQ_FOREACH (buffer, &log->buffers, link)
		if (buffer->written < buffer->submitted)
			break;
	struct slice bytes =
		buffer ? slice_of(buffer->data + buffer->written, buffer->submitted - buffer->written)
		       : slice_of(NULL, 0);
	uint32_t segment = buffer ? buffer->segment : log->submitted_segment;
	bool backlogged = log->submitted - log->written > BACKLOG_MAX / 2;

	pthread_mutex_unlock(&log->mutex);

	/* A segment is submitted only after the whole of the one before it. */
	if (segment != log->writer.segment)
		result = segment_writer_advance(&log->writer);
	if (!buffer || result < 0 || segment_writer_append(&log->writer, bytes) < 0)
		return;

	pthread_mutex_lock(&log->mutex);
	buffer->written += bytes.size;
	log->written += bytes.size;
	pthread_mutex_unlock(&log->mutex);
	if (backlogged || reserve_short(log->writer.reserve))
		wakeup_signal(log->wakeup);
}

static void write_submitted(struct io_job *job)
{
	struct segment_log *log = CONTAINER_OF(job, struct segment_log, job);

	pthread_mutex_lock(&log->mutex);
	uint64_t goal = log->submitted, ticket = log->ticket;
	uint32_t segment = log->submitted_segment;

	pthread_mutex_unlock(&log->mutex);

	while (!log->wakeup->failed && (log->written < goal || log->writer.segment < segment))
		write_some(log);
	if (log->wakeup->failed || ticket == log->synced || segment_writer_sync(&log->writer) < 0)
		return;
	log->durable = log_point(log->writer.segment, log->writer.durable);
	log->synced = ticket;
	wakeup_signal(log->wakeup);
}

int segment_log_open(struct segment_log **log, int directory, struct segments *segments,
		     struct log_position end, uint64_t segment_size, struct reserve *reserve,
		     struct wakeup *wakeup)
{
	struct segment_log *made = *log = allocate(sizeof(*made));

	made->wakeup = wakeup;
	made->segments = segments;
	made->segment_size = segment_size;
	made->end = end;
	made->submitted_segment = end.segment;
	made->durable = log_point(end.segment, end.offset);
	made->job.run = write_submitted;
	made->writer = (struct segment_writer){
		.wakeup = wakeup, .reserve = reserve, .directory = directory, .fd = -1};
	TAILQ_INIT(&made->spares);
	TAILQ_INIT(&made->buffers);
	pthread_mutex_init(&made->mutex, NULL);
	segments_set_last(segments, end.segment, end.offset);
	int result = segment_writer_open(&made->writer, end.segment, end.offset);

	return result < 0 ? result : io_thread_start(&made->thread, "copse-log", wakeup);
}

static void free_buffers(struct log_buffers *buffers)
{
	for (struct log_buffer *buffer = TAILQ_FIRST(buffers), *next; buffer; buffer = next) {
		next = TAILQ_NEXT(buffer, link);
		free(buffer);
	}
	TAILQ_INIT(buffers);
}

void segment_log_close(struct segment_log *log)
{
	if (!log)
		return;
	io_thread_stop(log->thread);
	segment_writer_close(&log->writer);
	free_buffers(&log->buffers);
	free_buffers(&log->spares);
	pthread_mutex_destroy(&log->mutex);
	free(log);
}

/* Keep the buffers that are written in full as spares, or free them. */
static void recycle(struct segment_log *log)
{
	struct log_buffers unwanted = TAILQ_HEAD_INITIALIZER(unwanted);

	pthread_mutex_lock(&log->mutex);
	for (struct log_buffer *buffer;
	     (buffer = TAILQ_FIRST(&log->buffers)) && buffer->written == buffer->size;) {
		bool kept = buffer->capacity == BUFFER_SIZE && log->spare_count < SPARES_MAX;

		TAILQ_REMOVE(&log->buffers, buffer, link);
		TAILQ_INSERT_HEAD(kept ? &log->spares : &unwanted, buffer, link);
		log->spare_count += kept;
	}
	pthread_mutex_unlock(&log->mutex);
	free_buffers(&unwanted);
}

/* Make room for `size` bytes at the end of the log, and return it. */
static uint8_t *extend(struct segment_log *log, size_t size)
{
	struct log_buffer *buffer = TAILQ_LAST(&log->buffers, log_buffers);

	if (buffer && buffer->segment == log->end.segment && buffer->size + size <= buffer->capacity) {
		buffer->size += size;
		return buffer->data + buffer->size - size;
	}
	recycle(log);
	size_t capacity = GREATER(size, BUFFER_SIZE);

	buffer = capacity == BUFFER_SIZE ? TAILQ_FIRST(&log->spares) : NULL;
	if (buffer) {
		TAILQ_REMOVE(&log->spares, buffer, link);
		log->spare_count--;
	} else {
		buffer = reallocate(NULL, 1, sizeof(*buffer) + capacity);
	}
	*buffer = (struct log_buffer){
		.segment = log->end.segment, .offset = log->end.offset, .capacity = capacity, .size = size};
	pthread_mutex_lock(&log->mutex);
	TAILQ_INSERT_TAIL(&log->buffers, buffer, link);
	pthread_mutex_unlock(&log->mutex);
	return buffer->data;
}

static struct blob add_record(struct segment_log *log, enum segment_record_kind kind, struct slice body)
{
	uint64_t durable = log->durable, start = log_point(log->end.segment, 0);
	struct segment_record record = {
		.kind = kind,
		.size = (uint32_t)body.size,
		.durable = durable > start ? (uint32_t)(durable - start) : 0,
		.checksum = segment_record_checksum(body),
	};
	struct blob blob = {log->end.segment, log->end.offset + SEGMENT_RECORD_HEADER_SIZE, record.size,
			    record.checksum};
	uint8_t *out = extend(log, SEGMENT_RECORD_HEADER_SIZE + body.size);

	segment_record_encode(&log->end, &record, out);
	if (body.size)
		memcpy(out + SEGMENT_RECORD_HEADER_SIZE, body.data, body.size);
	log->appended += SEGMENT_RECORD_HEADER_SIZE + body.size;
	segments_set_last(log->segments, blob.segment, blob.offset + blob.size);
	return blob;
}

void segment_log_seal(struct segment_log *log)
{
	add_record(log, SEGMENT_RECORD_END, slice_of("", 0));
	segments_set_last(log->segments, log->end.segment, 0);
}

struct blob segment_log_add(struct segment_log *log, enum segment_record_kind kind, struct slice body)
{
	assert(body.size <= SEGMENT_RECORD_SIZE_MAX);
	if (log->end.offset > 0 && log->end.offset + body.size > log->segment_size)
		segment_log_seal(log);
	struct blob blob = add_record(log, kind, body);

	if (log->appended - log->submitted >= SUBMIT_SIZE)
		segment_log_submit(log, log->ticket);
	return blob;
}

struct log_position segment_log_end(const struct segment_log *log)
{
	return log->end;
}

uint64_t segment_log_appended(const struct segment_log *log)
{
	return log->appended;
}

bool segment_log_read(struct segment_log *log, const struct blob *blob, uint8_t *out)
{
	uint64_t point = log_point(blob->segment, blob->offset);
	struct log_buffer *buffer;

	TAILQ_FOREACH (buffer, &log->buffers, link) {
		uint64_t start = log_point(buffer->segment, buffer->offset);

		if (point < start)
			return false;
		if (point + blob->size <= start + buffer->size) {
			memcpy(out, buffer->data + (point - start), blob->size);
			return true;
		}
	}
	return false;
}

void segment_log_submit(struct segment_log *log, uint64_t ticket)
{
	if (segment_log_all_submitted(log) && ticket == log->ticket)
		return;
	pthread_mutex_lock(&log->mutex);
	for (struct log_buffer *buffer = TAILQ_LAST(&log->buffers, log_buffers);
	     buffer && buffer->submitted < buffer->size; buffer = TAILQ_PREV(buffer, log_buffers, link))
		buffer->submitted = buffer->size;
	log->submitted = log->appended;
	log->submitted_segment = log->end.segment;
	log->ticket = ticket;
	pthread_mutex_unlock(&log->mutex);
	io_thread_submit(log->thread, &log->job);
}

bool segment_log_all_submitted(const struct segment_log *log)
{
	return log->submitted == log->appended;
}

uint64_t segment_log_synced(struct segment_log *log)
{
	return log->synced;
}

bool segment_log_wait(struct segment_log *log)
{
	io_thread_drain(log->thread);
	return !log->wakeup->failed;
}

uint64_t segment_log_backlog(struct segment_log *log)
{
	return log->appended - log->written;
}

bool segment_log_busy(struct segment_log *log)
{
	return segment_log_backlog(log) > BACKLOG_MAX;
}

void segment_log_free_spares(struct segment_log *log)
{
	recycle(log);
	free_buffers(&log->spares);
	log->spare_count = 0;
}
