/* Decides when to checkpoint, and writes checkpoints and removes segments on threads. */
#include "store/checkpoint.h"

#include "store/io_thread.h"

#include <errno.h>
#include <malloc.h>
#include <stdlib.h>

/* A checkpoint starts at any of these limits. They bound memory, the time to replay, and the cost of a
 * get. */
#define MEMORY_DUE (4 * MIB)
#define LOG_DUE (48 * MIB)
#define TABLES_DUE 6
#define BUSY_FACTOR 4 /* At this many times one of the limits, writers should wait. */

/* A checkpoint also starts this long after the last change, which is long enough for a burst to end. */
#define IDLE_DELAY SECONDS(2)
/* A checkpoint starts this long after a drop, so that further drops share it. */
#define DROP_DELAY MILLISECONDS(500)

/* A segment that has been dropped, and whose file is not removed yet. */
struct dropped_segment {
	struct io_job job;
	const struct checkpoint_parts *parts;
	uint32_t segment;
	uint64_t checkpoints; /* This many must have ended first. */
	STAILQ_ENTRY(dropped_segment) link;
};

struct checkpointer {
	struct checkpoint_parts parts;
	struct io_thread *thread;
	/* A second thread, since a checkpoint may wait for the room that a removal makes. */
	struct io_thread *remover;
	STAILQ_HEAD(, dropped_segment) drops;
	uint64_t started, ended; /* Counts of checkpoints. */
	uint64_t covered;        /* segment_log_appended() as of the last checkpoint. */
	uint64_t seen;           /* segment_log_appended() at the last run. */
	usec idle_due, drop_due;
	uint64_t freeing; /* The last dropped segment is freed when `ended` reaches this. */

	/* The checkpoint under way. */
	struct io_job job;
	struct layers frozen;
	struct log_position position;
	uint64_t covering;
	atomic_bool written, must_reopen;
};

static void write_run(struct io_job *job)
{
	struct checkpointer *checkpointer = CONTAINER_OF(job, struct checkpointer, job);
	const struct checkpoint_parts *parts = &checkpointer->parts;
	const struct layers *frozen = &checkpointer->frozen;

	if (!segment_log_wait(parts->log))
		return;
	int result = index_write(parts->index, frozen->tables, frozen->count, checkpointer->position,
				 parts->reserve);

	if (result < 0)
		return;
	*(result == INDEX_MUST_REOPEN ? &checkpointer->must_reopen : &checkpointer->written) = true;
	wakeup_signal(parts->wakeup);
}

static void remove_run(struct io_job *job)
{
	struct dropped_segment *drop = CONTAINER_OF(job, struct dropped_segment, job);
	const struct checkpoint_parts *parts = drop->parts;

	if (!parts->wakeup->failed && segment_file_remove(parts->segments_directory, drop->segment) < 0 &&
	    errno != ENOENT)
		wakeup_fail_errno(parts->wakeup, "remove a segment");
	free(drop);
}

int checkpointer_open(struct checkpointer **checkpointer, struct checkpoint_parts parts, bool replayed)
{
	struct checkpointer *made = *checkpointer = allocate(sizeof(*made));

	made->parts = parts;
	made->job.run = write_run;
	made->idle_due = replayed ? 0 : NEVER;
	made->drop_due = NEVER;
	STAILQ_INIT(&made->drops);
	int result = io_thread_start(&made->thread, "copse-index", parts.wakeup);

	return result < 0 ? result : io_thread_start(&made->remover, "copse-remove", parts.wakeup);
}

void checkpointer_close(struct checkpointer *checkpointer)
{
	if (!checkpointer)
		return;
	io_thread_stop(checkpointer->thread);
	io_thread_stop(checkpointer->remover);
	layers_release(&checkpointer->frozen);
	for (struct dropped_segment *drop = STAILQ_FIRST(&checkpointer->drops), *next; drop; drop = next) {
		next = STAILQ_NEXT(drop, link);
		free(drop);
	}
	free(checkpointer);
}

static bool behind(const struct checkpointer *checkpointer, size_t factor)
{
	const struct checkpoint_parts *parts = &checkpointer->parts;

	return parts->cells->current.count >= factor * TABLES_DUE ||
	       segment_log_appended(parts->log) - checkpointer->covered >= factor * LOG_DUE ||
	       cell_map_memory(parts->cells) >= factor * MEMORY_DUE;
}

bool checkpointer_busy(const struct checkpointer *checkpointer)
{
	/* The reserve has room to compact only one segment, so the next must wait until that one is
	 * removed. */
	return behind(checkpointer, BUSY_FACTOR) ||
	       (checkpointer->freeing > checkpointer->ended && reserve_short(checkpointer->parts.reserve));
}

static void finish_checkpoint(struct checkpointer *checkpointer)
{
	const struct checkpoint_parts *parts = &checkpointer->parts;

	if (checkpointer_busy(checkpointer))
		wakeup_signal(parts->wakeup);
	cell_map_rebase(parts->cells, index_reader_open(parts->index), checkpointer->frozen.count);
	layers_release(&checkpointer->frozen);
	checkpointer->covered = checkpointer->covering;
	checkpointer->written = false;
	checkpointer->ended++;
	if (checkpointer->covered == segment_log_appended(parts->log)) {
		segment_log_free_spares(parts->log);
		malloc_trim(0);
	}
}

/* Reopen the index and repeat the checkpoint. A read transaction's index reader cannot survive that, so this
 * waits until no read transaction is open. */
static void reopen(struct checkpointer *checkpointer)
{
	const struct checkpoint_parts *parts = &checkpointer->parts;

	if (!TAILQ_EMPTY(&parts->cells->read_txns))
		return;
	layers_rebase(&checkpointer->frozen, NULL, 0);
	cell_map_rebase(parts->cells, NULL, 0);
	index_reopen(parts->index);
	cell_map_rebase(parts->cells, index_reader_open(parts->index), 0);
	checkpointer->must_reopen = false;
	io_thread_submit(checkpointer->thread, &checkpointer->job);
}

static void remove_dropped(struct checkpointer *checkpointer)
{
	for (struct dropped_segment *drop; (drop = STAILQ_FIRST(&checkpointer->drops));) {
		if (drop->checkpoints > checkpointer->ended)
			return;
		STAILQ_REMOVE_HEAD(&checkpointer->drops, link);
		segments_forget(checkpointer->parts.segments, drop->segment);
		io_thread_submit(checkpointer->remover, &drop->job);
	}
}

usec checkpointer_run(struct checkpointer *checkpointer, usec now)
{
	uint64_t appended = segment_log_appended(checkpointer->parts.log);

	if (checkpointer->written)
		finish_checkpoint(checkpointer);
	if (checkpointer->must_reopen)
		reopen(checkpointer);
	remove_dropped(checkpointer);
	if (appended != checkpointer->seen)
		checkpointer->idle_due = now + IDLE_DELAY;
	checkpointer->seen = appended;
	if (checkpointer->freeing > checkpointer->started && checkpointer->drop_due == NEVER)
		checkpointer->drop_due = now + (reserve_short(checkpointer->parts.reserve) ? 0 : DROP_DELAY);

	if (checkpointer->started > checkpointer->ended)
		return NEVER;
	return behind(checkpointer, 1) ? now : LESSER(checkpointer->idle_due, checkpointer->drop_due);
}

void checkpointer_start(struct checkpointer *checkpointer)
{
	checkpointer->frozen = cell_map_freeze(checkpointer->parts.cells);
	checkpointer->position = segment_log_end(checkpointer->parts.log);
	checkpointer->covering = checkpointer->seen = segment_log_appended(checkpointer->parts.log);
	checkpointer->idle_due = checkpointer->drop_due = NEVER;
	checkpointer->started++;
	io_thread_submit(checkpointer->thread, &checkpointer->job);
}

void checkpointer_wait(struct checkpointer *checkpointer)
{
	io_thread_drain(checkpointer->thread);
}

/* The segment can go after the next checkpoint to start: that one contains all changes so far, and its log
 * position lies past every sealed segment. */
void checkpointer_drop(struct checkpointer *checkpointer, uint32_t segment)
{
	if (!segments_hide(checkpointer->parts.segments, segment))
		return;
	struct dropped_segment *drop = allocate(sizeof(*drop));

	*drop = (struct dropped_segment){
		.job.run = remove_run,
		.parts = &checkpointer->parts,
		.segment = segment,
		.checkpoints = checkpointer->started + 1,

	};
	STAILQ_INSERT_TAIL(&checkpointer->drops, drop, link);
	checkpointer->freeing = drop->checkpoints;
}
