#include "store/checkpoint.h"

#include "store/io_thread.h"

#include <errno.h>
#include <malloc.h>
#include <stdlib.h>

/* A checkpoint starts at any of these. They bound memory, the time to replay, and the cost of a get. */
#define MEMORY_DUE (4 * MIB)
#define LOG_DUE (48 * MIB)
#define TABLES_DUE 6
#define BUSY_FACTOR 4 /* At this many times one of them, writers should wait. */

#define IDLE_DELAY SECONDS(2)        /* After the last change: long enough to end a burst. */
#define DROP_DELAY MILLISECONDS(500) /* After a drop, so that the next ones share its checkpoint. */

/* A segment on its way out. */
struct drop {
	struct job job;
	const struct checkpoint_parts *parts;
	uint32_t segment;
	uint64_t checkpoints, snapshots; /* This many of each must have ended first. */
	STAILQ_ENTRY(drop) link;
};

struct checkpointer {
	struct checkpoint_parts parts;
	struct worker *worker;
	struct worker *remover; /* Apart, since a checkpoint may wait for the room that it makes. */
	STAILQ_HEAD(, drop) drops;
	uint64_t started, ended; /* Counts of checkpoints. */
	uint64_t covered;        /* log_appended() as of the index. */
	uint64_t seen;           /* log_appended() at the last run. */
	usec idle_due, drop_due;
	uint64_t freeing; /* The count of checkpoints that frees the last segment dropped. */

	/* The checkpoint under way. */
	struct job job;
	struct layers frozen;
	struct mark mark;
	uint64_t covering;
	atomic_bool written, must_reopen;
};

static void write_run(struct job *job)
{
	struct checkpointer *checkpointer = CONTAINER_OF(job, struct checkpointer, job);
	const struct checkpoint_parts *parts = &checkpointer->parts;
	const struct layers *frozen = &checkpointer->frozen;

	if (!log_wait(parts->log))
		return;
	int result =
		index_write(parts->index, frozen->tables, frozen->count, checkpointer->mark, parts->reserve);

	if (result < 0)
		return;
	*(result == INDEX_MUST_REOPEN ? &checkpointer->must_reopen : &checkpointer->written) = true;
	alarm_wake(parts->alarm);
}

static void remove_run(struct job *job)
{
	struct drop *drop = CONTAINER_OF(job, struct drop, job);
	const struct checkpoint_parts *parts = drop->parts;

	if (!parts->alarm->failed && segment_file_remove(parts->segments_directory, drop->segment) < 0 &&
	    errno != ENOENT)
		alarm_fail_call(parts->alarm, "remove a segment");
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
	int result = worker_start(&made->worker, "copse-index", parts.alarm);

	return result < 0 ? result : worker_start(&made->remover, "copse-remove", parts.alarm);
}

void checkpointer_close(struct checkpointer *checkpointer)
{
	if (!checkpointer)
		return;
	worker_stop(checkpointer->worker);
	worker_stop(checkpointer->remover);
	layers_release(&checkpointer->frozen);
	for (struct drop *drop = STAILQ_FIRST(&checkpointer->drops), *next; drop; drop = next) {
		next = STAILQ_NEXT(drop, link);
		free(drop);
	}
	free(checkpointer);
}

static bool behind(const struct checkpointer *checkpointer, size_t factor)
{
	const struct checkpoint_parts *parts = &checkpointer->parts;

	return parts->cells->present.count >= factor * TABLES_DUE ||
	       log_appended(parts->log) - checkpointer->covered >= factor * LOG_DUE ||
	       cells_memory(parts->cells) >= factor * MEMORY_DUE;
}

bool checkpointer_busy(const struct checkpointer *checkpointer)
{
	/* The reserve has room to empty one segment, and not the next before that one is gone. */
	return behind(checkpointer, BUSY_FACTOR) ||
	       (checkpointer->freeing > checkpointer->ended && reserve_short(checkpointer->parts.reserve));
}

static void take_up(struct checkpointer *checkpointer)
{
	const struct checkpoint_parts *parts = &checkpointer->parts;

	if (checkpointer_busy(checkpointer))
		alarm_wake(parts->alarm);
	cells_rebase(parts->cells, edition_open(parts->index), checkpointer->frozen.count);
	layers_release(&checkpointer->frozen);
	checkpointer->covered = checkpointer->covering;
	checkpointer->written = false;
	checkpointer->ended++;
	if (checkpointer->covered == log_appended(parts->log)) {
		log_rest(parts->log);
		malloc_trim(0);
	}
}

/* A snapshot's edition cannot be opened again, so this waits until there is none. */
static void reopen(struct checkpointer *checkpointer)
{
	const struct checkpoint_parts *parts = &checkpointer->parts;

	if (cells_snapshots_gone(parts->cells) < parts->cells->snapshots_opened)
		return;
	layers_rebase(&checkpointer->frozen, NULL, 0);
	cells_rebase(parts->cells, NULL, 0);
	index_reopen(parts->index);
	cells_rebase(parts->cells, edition_open(parts->index), 0);
	checkpointer->must_reopen = false;
	worker_submit(checkpointer->worker, &checkpointer->job);
}

static void remove_dropped(struct checkpointer *checkpointer)
{
	for (struct drop *drop; (drop = STAILQ_FIRST(&checkpointer->drops));) {
		if (drop->checkpoints > checkpointer->ended ||
		    drop->snapshots > cells_snapshots_gone(checkpointer->parts.cells))
			return;
		STAILQ_REMOVE_HEAD(&checkpointer->drops, link);
		segments_forget(checkpointer->parts.segments, drop->segment);
		worker_submit(checkpointer->remover, &drop->job);
	}
}

usec checkpointer_run(struct checkpointer *checkpointer, usec now)
{
	uint64_t appended = log_appended(checkpointer->parts.log);

	if (checkpointer->written)
		take_up(checkpointer);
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
	checkpointer->frozen = cells_freeze(checkpointer->parts.cells);
	checkpointer->mark = log_end(checkpointer->parts.log);
	checkpointer->covering = checkpointer->seen = log_appended(checkpointer->parts.log);
	checkpointer->idle_due = checkpointer->drop_due = NEVER;
	checkpointer->started++;
	worker_submit(checkpointer->worker, &checkpointer->job);
}

void checkpointer_wait(struct checkpointer *checkpointer)
{
	worker_drain(checkpointer->worker);
}

/* The next checkpoint to start holds all changes so far, and its mark lies past every sealed segment. */
void checkpointer_drop(struct checkpointer *checkpointer, uint32_t segment)
{
	if (!segments_hide(checkpointer->parts.segments, segment))
		return;
	struct drop *drop = allocate(sizeof(*drop));

	*drop = (struct drop){
		.job.run = remove_run,
		.parts = &checkpointer->parts,
		.segment = segment,
		.checkpoints = checkpointer->started + 1,
		.snapshots = checkpointer->parts.cells->snapshots_opened,
	};
	STAILQ_INSERT_TAIL(&checkpointer->drops, drop, link);
	checkpointer->freeing = drop->checkpoints;
}
