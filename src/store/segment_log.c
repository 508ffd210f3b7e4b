#include "store/segment_log.h"

#include "store/io_thread.h"
#include "store/segment_writer.h"

#include <assert.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>

#define CHUNK_SIZE (528 * KIB) /* Holds eight of the largest blobs. */
#define OFFER_SIZE (256 * KIB) /* Enough to be worth a wakeup. */
#define BACKLOG_MAX (16 * MIB) /* Rides out the sync at the end of a segment. */
#define SPARES_MAX (BACKLOG_MAX / CHUNK_SIZE)

/* Consecutive records of one segment. The loop adds at its end while the thread writes what is before. */
struct chunk {
	uint32_t segment, offset;
	size_t capacity;
	size_t size;             /* The loop's. */
	size_t offered, written; /* Under the mutex. */
	TAILQ_ENTRY(chunk) link; /* Changed by the loop, under the mutex. */
	uint8_t data[];
};

TAILQ_HEAD(chunks, chunk);

struct log {
	struct alarm *alarm;
	struct segments *segments;
	uint64_t segment_size;

	/* The loop's. */
	struct mark end;
	uint64_t appended;
	struct chunks spares;
	size_t spare_count;

	/* The loop changes these under the mutex. */
	pthread_mutex_t mutex;
	struct chunks chunks;
	uint64_t offered; /* Bytes, like `appended` and `written`. */
	uint32_t offered_segment;
	uint64_t ticket;

	/* The thread's. */
	struct worker *writer;
	struct job job;
	struct tail tail;
	_Atomic uint64_t written, synced;
	_Atomic uint64_t durable; /* A log_point(). */
};

/* Write the next stretch that was offered, if there is one. */
static void write_some(struct log *log)
{
	struct chunk *chunk;
	int result = 0;

	pthread_mutex_lock(&log->mutex);
	TAILQ_FOREACH (chunk, &log->chunks, link)
		if (chunk->written < chunk->offered)
			break;
	struct slice bytes = chunk ? slice_of(chunk->data + chunk->written, chunk->offered - chunk->written)
				   : slice_of(NULL, 0);
	uint32_t segment = chunk ? chunk->segment : log->offered_segment;
	bool crowded = log->offered - log->written > BACKLOG_MAX / 2;

	pthread_mutex_unlock(&log->mutex);

	/* A segment is offered only after the whole of the one before it. */
	if (segment != log->tail.segment)
		result = tail_advance(&log->tail);
	if (!chunk || result < 0 || tail_append(&log->tail, bytes) < 0)
		return;

	pthread_mutex_lock(&log->mutex);
	chunk->written += bytes.size;
	log->written += bytes.size;
	pthread_mutex_unlock(&log->mutex);
	if (crowded || reserve_short(log->tail.reserve))
		alarm_wake(log->alarm);
}

static void write_offered(struct job *job)
{
	struct log *log = CONTAINER_OF(job, struct log, job);

	pthread_mutex_lock(&log->mutex);
	uint64_t goal = log->offered, ticket = log->ticket;
	uint32_t segment = log->offered_segment;

	pthread_mutex_unlock(&log->mutex);

	while (!log->alarm->failed && (log->written < goal || log->tail.segment < segment))
		write_some(log);
	if (log->alarm->failed || ticket == log->synced || tail_sync(&log->tail) < 0)
		return;
	log->durable = log_point(log->tail.segment, log->tail.durable);
	log->synced = ticket;
	alarm_wake(log->alarm);
}

int log_open(struct log **log, int directory, struct segments *segments, struct mark end,
	     uint64_t segment_size, struct reserve *reserve, struct alarm *alarm)
{
	struct log *made = *log = allocate(sizeof(*made));

	made->alarm = alarm;
	made->segments = segments;
	made->segment_size = segment_size;
	made->end = end;
	made->offered_segment = end.segment;
	made->durable = log_point(end.segment, end.offset);
	made->job.run = write_offered;
	made->tail = (struct tail){.alarm = alarm, .reserve = reserve, .directory = directory, .fd = -1};
	TAILQ_INIT(&made->spares);
	TAILQ_INIT(&made->chunks);
	pthread_mutex_init(&made->mutex, NULL);
	segments_set_last(segments, end.segment, end.offset);
	int result = tail_open(&made->tail, end.segment, end.offset);

	return result < 0 ? result : worker_start(&made->writer, "copse-log", alarm);
}

static void free_chunks(struct chunks *chunks)
{
	for (struct chunk *chunk = TAILQ_FIRST(chunks), *next; chunk; chunk = next) {
		next = TAILQ_NEXT(chunk, link);
		free(chunk);
	}
	TAILQ_INIT(chunks);
}

void log_close(struct log *log)
{
	if (!log)
		return;
	worker_stop(log->writer);
	tail_close(&log->tail);
	free_chunks(&log->chunks);
	free_chunks(&log->spares);
	pthread_mutex_destroy(&log->mutex);
	free(log);
}

/* Make spares of the chunks that are written in full. */
static void recycle(struct log *log)
{
	struct chunks unwanted = TAILQ_HEAD_INITIALIZER(unwanted);

	pthread_mutex_lock(&log->mutex);
	for (struct chunk *chunk; (chunk = TAILQ_FIRST(&log->chunks)) && chunk->written == chunk->size;) {
		bool kept = chunk->capacity == CHUNK_SIZE && log->spare_count < SPARES_MAX;

		TAILQ_REMOVE(&log->chunks, chunk, link);
		TAILQ_INSERT_HEAD(kept ? &log->spares : &unwanted, chunk, link);
		log->spare_count += kept;
	}
	pthread_mutex_unlock(&log->mutex);
	free_chunks(&unwanted);
}

/* Room for `size` bytes at the end of the log. */
static uint8_t *extend(struct log *log, size_t size)
{
	struct chunk *chunk = TAILQ_LAST(&log->chunks, chunks);

	if (chunk && chunk->segment == log->end.segment && chunk->size + size <= chunk->capacity) {
		chunk->size += size;
		return chunk->data + chunk->size - size;
	}
	recycle(log);
	size_t capacity = GREATER(size, CHUNK_SIZE);

	chunk = capacity == CHUNK_SIZE ? TAILQ_FIRST(&log->spares) : NULL;
	if (chunk) {
		TAILQ_REMOVE(&log->spares, chunk, link);
		log->spare_count--;
	} else {
		chunk = reallocate(NULL, 1, sizeof(*chunk) + capacity);
	}
	*chunk = (struct chunk){
		.segment = log->end.segment, .offset = log->end.offset, .capacity = capacity, .size = size};
	pthread_mutex_lock(&log->mutex);
	TAILQ_INSERT_TAIL(&log->chunks, chunk, link);
	pthread_mutex_unlock(&log->mutex);
	return chunk->data;
}

static struct blob add_record(struct log *log, enum record_kind kind, struct slice body)
{
	uint64_t durable = log->durable, start = log_point(log->end.segment, 0);
	struct record record = {
		.kind = kind,
		.size = (uint32_t)body.size,
		.durable = durable > start ? (uint32_t)(durable - start) : 0,
		.checksum = record_checksum(body),
	};
	struct blob blob = {log->end.segment, log->end.offset + RECORD_HEADER_SIZE, record.size,
			    record.checksum};
	uint8_t *out = extend(log, RECORD_HEADER_SIZE + body.size);

	record_encode(&log->end, &record, out);
	if (body.size)
		memcpy(out + RECORD_HEADER_SIZE, body.data, body.size);
	log->appended += RECORD_HEADER_SIZE + body.size;
	segments_set_last(log->segments, blob.segment, blob.offset + blob.size);
	return blob;
}

void log_seal(struct log *log)
{
	add_record(log, RECORD_END, slice_of("", 0));
	segments_set_last(log->segments, log->end.segment, 0);
}

struct blob log_add(struct log *log, enum record_kind kind, struct slice body)
{
	assert(body.size <= RECORD_SIZE_MAX);
	if (log->end.offset > 0 && log->end.offset + body.size > log->segment_size)
		log_seal(log);
	struct blob blob = add_record(log, kind, body);

	if (log->appended - log->offered >= OFFER_SIZE)
		log_offer(log, log->ticket);
	return blob;
}

struct mark log_end(const struct log *log)
{
	return log->end;
}

uint64_t log_appended(const struct log *log)
{
	return log->appended;
}

bool log_read(struct log *log, const struct blob *blob, uint8_t *out)
{
	uint64_t point = log_point(blob->segment, blob->offset);
	struct chunk *chunk;

	TAILQ_FOREACH (chunk, &log->chunks, link) {
		uint64_t start = log_point(chunk->segment, chunk->offset);

		if (point < start)
			return false;
		if (point + blob->size <= start + chunk->size) {
			memcpy(out, chunk->data + (point - start), blob->size);
			return true;
		}
	}
	return false;
}

void log_offer(struct log *log, uint64_t ticket)
{
	if (log_all_offered(log) && ticket == log->ticket)
		return;
	pthread_mutex_lock(&log->mutex);
	for (struct chunk *chunk = TAILQ_LAST(&log->chunks, chunks); chunk && chunk->offered < chunk->size;
	     chunk = TAILQ_PREV(chunk, chunks, link))
		chunk->offered = chunk->size;
	log->offered = log->appended;
	log->offered_segment = log->end.segment;
	log->ticket = ticket;
	pthread_mutex_unlock(&log->mutex);
	worker_submit(log->writer, &log->job);
}

bool log_all_offered(const struct log *log)
{
	return log->offered == log->appended;
}

uint64_t log_synced(struct log *log)
{
	return log->synced;
}

bool log_wait(struct log *log)
{
	worker_drain(log->writer);
	return !log->alarm->failed;
}

uint64_t log_backlog(struct log *log)
{
	return log->appended - log->written;
}

bool log_busy(struct log *log)
{
	return log_backlog(log) > BACKLOG_MAX;
}

void log_rest(struct log *log)
{
	recycle(log);
	free_chunks(&log->spares);
	log->spare_count = 0;
}
