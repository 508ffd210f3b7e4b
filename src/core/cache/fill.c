/* Works through the lists of missing content. */
#include "core/cache/fill.h"

#include "core/cache/eviction.h"
#include "core/cache/pinning.h"
#include "core/replica/xattrs.h"
#include "core/runtime/budget.h"

#include <errno.h>
#include <sys/stat.h>

#define STEP (8 * MIB)    /* Of one file at a time. */
#define VISIT_BUDGET 1024 /* Files, entries and extents in one run. */
#define REST SECONDS(1)   /* After a pass that has failed. */
#define LOST_REST SECONDS(60)

static void finish(struct peer *peer, struct fill_job *job, bool unlist)
{
	if (unlist)
		cells_list(&peer->replica.cells, TAG_LACKING, job->list, job->file, false);
	else
		missing_pass(peer, job->list)->failed |= job->result != 0 || job->lost;
	job->file = 0;
	peer->progress++;
	peer_wake(peer, peer->now);
}

static void step_done(struct call *call, int result)
{
	struct fill_job *job = CONTAINER_OF(call, struct fill_job, call);

	job->result = result;
	peer_wake(job->peer, job->peer->now);
}

static bool belongs(struct peer *peer, const struct fill_job *job, const struct inode *inode)
{
	const struct stream *stream = peer_stream(peer, inode->stream);

	if (job->list == LIST_RETAINED)
		return S_ISDIR(inode->mode) || retention_covers(peer, inode);
	return job->list == LIST_LOST ? stream && (stream->whole || retention_covers(peer, inode))
				      : inode->stream == job->list;
}

/* List all that is in a directory. An edge must first have its entries. */
static void descend(struct peer *peer, struct fill_job *job, const struct inode *directory, int *budget)
{
	struct entry entry;

	if (directory->lacking && pins_cover(peer, directory->id)) {
		peer_fetch_entries(peer, directory->id, UINT64_MAX, &job->call);
		return;
	}
	for (; *budget > 0; --*budget) {
		if (!replica_next_entry(&peer->replica, directory->id, job->at, &entry)) {
			finish(peer, job, true);
			return;
		}
		job->at = entry.cookie;
		missing_add(peer, LIST_RETAINED, entry.file);
	}
}

/* What no peer has must not keep this one from being a shadow for all the rest. */
static void give_up(struct peer *peer, struct fill_job *job)
{
	if (job->list != LIST_LOST) {
		peer_log(peer, SEVERITY_ERROR,
			 "no peer in reach has a good copy of a part of inode %llu; 'copse scrub' names it",
			 (unsigned long long)job->file);
		pins_note_failure(peer, job->file);
		missing_add(peer, LIST_LOST, job->file);
	}
	finish(peer, job, job->list != LIST_LOST);
}

static void fetch_next(struct peer *peer, struct fill_job *job, const struct inode *inode, int *budget)
{
	struct extent extent;

	for (; *budget > 0; --*budget, job->at = extent.end) {
		if (!inode->lacking || !content_next(&peer->replica, inode->id, job->at, &extent)) {
			peer->filling.files += job->list == LIST_RETAINED && !inode->lacking;
			if (job->lost && inode->lacking)
				give_up(peer, job);
			else
				finish(peer, job, !inode->lacking);
			return;
		}
		if (extent_missing(&extent)) {
			uint64_t from = GREATER(job->at, extent.start),
				 size = LESSER(STEP, inode->size - from);

			job->at = from + size;
			peer->filling.bytes += job->list == LIST_RETAINED ? size : 0;
			range_fetch_start(peer, inode->id, from, size, FETCH_BACKGROUND, &job->call);
			return;
		}
	}
}

/* A file that is no longer retained is cached, if a program may have wanted it. */
static void release(struct peer *peer, struct inode *inode)
{
	if (inode->ephemeral_session && inode->held && !eviction_queue_find(&peer->cache.queue, inode->id))
		cache_discard(peer, inode);
	cache_note(peer, inode, false);
}

static void advance(struct peer *peer, struct fill_job *job, int *budget)
{
	struct inode inode;
	bool there = replica_stat(&peer->replica, job->file, &inode) == 0;
	const struct stream *stream = peer_stream(peer, job->list);
	struct slice xattr;
	bool lacks_xattr = there && xattr_first_missing(&peer->replica, job->file, &xattr) &&
			   retention_covers(peer, &inode);

	job->lost |= job->result == -ENODATA;
	if (job->result == -ENODATA)
		job->result = 0;
	if (!there || !belongs(peer, job, &inode)) {
		if (there && job->list == LIST_RETAINED)
			release(peer, &inode);
		finish(peer, job, true);
	} else if (job->result || (stream && !stream->whole) ||
		   ((inode.lacking || lacks_xattr) && peer->disk->room(peer->disk) < ROOM_RESERVED / 2)) {
		job->result = job->result ? job->result : -ENOSPC;
		pins_note_failure(peer, job->file);
		finish(peer, job, false);
	} else if (lacks_xattr) {
		peer_fetch_xattr(peer, inode.id, xattr, &job->call);
	} else if (S_ISDIR(inode.mode)) {
		descend(peer, job, &inode, budget);
	} else {
		if (job->at == 0)
			cache_note(peer, &inode, false);
		fetch_next(peer, job, &inode, budget);
	}
}

/* A free job, or NULL if there is none or one has this file. `*busy` tells the two apart. */
static struct fill_job *job_for(struct filling *filling, uint32_t list, file_id file, bool *busy)
{
	struct fill_job *free_job = NULL;

	*busy = false;
	for (struct fill_job *job = filling->jobs; job < filling->jobs + FILL_JOBS; job++) {
		*busy |= job->file && job->list == list && (job->file == file || !file);
		free_job = job->file ? free_job : job;
	}
	return *busy ? NULL : free_job;
}

static void end_pass(struct peer *peer, uint32_t list, struct list_pass *round)
{
	*round = (struct list_pass){
		.waiting = cells_next_listed(&peer->replica.cells, TAG_LACKING, list, 0) != 0,
		.due = peer->now + (list == LIST_LOST ? LOST_REST
				    : round->failed   ? REST
						      : 0)};
	peer->progress += !round->waiting;
	if (round->waiting)
		peer_wake(peer, round->due);
}

static void go_on(struct peer *peer, uint32_t list, int *budget)
{
	struct list_pass *round = missing_pass(peer, list);
	bool busy;

	for (; round->waiting && peer->now >= round->due && *budget > 0; --*budget) {
		file_id file = round->from == UINT64_MAX ? 0
							 : cells_next_listed(&peer->replica.cells,
									     TAG_LACKING, list, round->from);
		struct fill_job *job = job_for(&peer->filling, list, file, &busy);

		if (!file && busy && round->overtaken) {
			round->overtaken = false;
			round->from = 0;
			continue;
		}
		if (!file && !busy)
			end_pass(peer, list, round);
		if (!file || (!job && !busy))
			return;
		round->from = GREATER(file, file + 1);
		if (job) {
			*job = (struct fill_job){
				.call.done = step_done, .peer = peer, .list = list, .file = file};
			advance(peer, job, budget);
		}
	}
}

void fill_run(struct peer *peer)
{
	struct filling *filling = &peer->filling;
	int budget = VISIT_BUDGET;

	if (peer->disk->busy(peer->disk))
		return;
	for (struct fill_job *job = filling->jobs; job < filling->jobs + FILL_JOBS; job++)
		if (job->file && !job->call.pending)
			advance(peer, job, &budget);
	EACH_STREAM (peer, stream)
		if (stream->whole && stream->filling.waiting)
			go_on(peer, stream->id, &budget);
	go_on(peer, LIST_RETAINED, &budget);
	go_on(peer, LIST_LOST, &budget);
	if (budget <= 0)
		peer_wake(peer, peer->now);
}
