/* Works through the lists of missing content. */
#include "core/cache/fill.h"

#include "core/replica/xattrs.h"
#include "core/runtime/budget.h"

#include <errno.h>
#include <sys/stat.h>

#define STEP_BYTES (8 * MIB)         /* Fetched of one file at a time. */
#define VISIT_BUDGET 1024            /* Files, entries and extents in one run. */
#define RETRY_PAUSE SECONDS(1)       /* Before the next pass, after one that has failed. */
#define LOST_RETRY_PAUSE SECONDS(60) /* Between passes over LIST_LOST. */

static void finish_job(struct fill *fill, struct fill_job *job, bool unlist)
{
	if (unlist)
		cells_set_listed(&fill->replica->cells, TAG_MISSING, job->list, job->file, false);
	else
		missing_pass(fill->missing, job->list)->failed |= job->result != 0 || job->lost;
	job->file = 0;
	fill->env->progress++;
	env_wake(fill->env, fill->env->now);
}

static void fetch_done(struct call *call, int result)
{
	struct fill_job *job = CONTAINER_OF(call, struct fill_job, call);

	job->result = result;
	env_wake(job->env, job->env->now);
}

/* Whether the reason for which the file was put on the job's list still holds. */
static bool is_on_right_list(struct fill *fill, const struct fill_job *job, const struct inode *inode)
{
	const struct stream *stream = streams_get(fill->streams, inode->stream);

	if (job->list == LIST_RETAINED)
		return S_ISDIR(inode->mode) || cache_retains(fill->cache, inode);
	return job->list == LIST_LOST ? stream && (stream->whole || cache_retains(fill->cache, inode))
				      : inode->stream == job->list;
}

/* Put a directory's files on LIST_RETAINED. An edge must first fetch its entries. */
static void list_children(struct fill *fill, struct fill_job *job, const struct inode *directory, int *budget)
{
	struct entry entry;

	if (fill->source->exclusive && directory->missing && pins_cover(fill->pins, directory->id)) {
		fill->source->fetch_entries(fill->source, directory->id, &job->call);
		return;
	}
	for (; *budget > 0; --*budget) {
		if (!replica_next_entry(fill->replica, directory->id, job->at, &entry)) {
			finish_job(fill, job, true);
			return;
		}
		job->at = entry.cookie;
		missing_add(fill->missing, LIST_RETAINED, entry.file);
	}
}

/* Move the file to LIST_LOST. Content that no peer has must not keep this one from becoming a shadow for all
 * the rest of the stream. */
static void mark_lost(struct fill *fill, struct fill_job *job)
{
	if (job->list != LIST_LOST) {
		env_log(fill->env, SEVERITY_ERROR,
			"no peer in reach has a good copy of a part of inode %llu; 'copse scrub' names it",
			(unsigned long long)job->file);
		pinning_note_failure(fill->pinning, job->file);
		missing_add(fill->missing, LIST_LOST, job->file);
	}
	finish_job(fill, job, job->list != LIST_LOST);
}

static void fetch_next(struct fill *fill, struct fill_job *job, const struct inode *inode, int *budget)
{
	bool pinned = job->list == LIST_RETAINED && pins_cover(fill->pins, inode->id);
	struct extent extent;

	for (; *budget > 0; --*budget, job->at = extent.end) {
		if (!inode->missing || !content_next(fill->replica, inode->id, job->at, &extent)) {
			fill->files += pinned && !inode->missing;
			/* A peer that is behind may ask for what the others have removed since. A retained
			 * file stays listed until it has been searched for since its last edit. */
			if (job->lost && inode->missing &&
			    session_member(fill->env)->condition != CONDITION_BEHIND &&
			    (job->list != LIST_RETAINED || stamp_equal(job->edited, inode->edited)))
				mark_lost(fill, job);
			else
				finish_job(fill, job, !inode->missing);
			return;
		}
		if (extent_missing(&extent)) {
			uint64_t from = GREATER(job->at, extent.start),
				 size = LESSER(STEP_BYTES, inode->size - from);

			job->at = from + size;
			fill->bytes += pinned ? size : 0;
			range_fetch_start(fill->range_fetches, inode->id, from, size, FETCH_BACKGROUND,
					  &job->call);
			return;
		}
	}
}

/* A file that is no longer retained goes into the cache. An ephemeral one that is not there yet was held for
 * no program, and is evicted. */
static void stop_retaining(struct fill *fill, struct inode *inode)
{
	if (inode->ephemeral_session && inode->held && !eviction_queue_find(&fill->cache->queue, inode->id))
		eviction_evict_now(fill->eviction, inode);
	cache_update_file(fill->cache, inode, false);
}

static void step_job(struct fill *fill, struct fill_job *job, int *budget)
{
	struct inode inode;
	bool exists = replica_stat(fill->replica, job->file, &inode) == 0;
	const struct stream *stream = streams_get(fill->streams, job->list);
	struct slice xattr;
	bool lacks_xattr = exists && xattr_first_missing(fill->replica, job->file, &xattr) &&
			   cache_retains(fill->cache, &inode);

	job->lost |= job->result == -ENODATA;
	if (job->result == -ENODATA)
		job->result = 0;
	if (!exists || !is_on_right_list(fill, job, &inode)) {
		if (exists && job->list == LIST_RETAINED)
			stop_retaining(fill, &inode);
		finish_job(fill, job, true);
	} else if (job->result || (stream && !stream->whole) ||
		   ((inode.missing || lacks_xattr) && !room_for_copies(fill->env))) {
		job->result = job->result ? job->result : -ENOSPC;
		pinning_note_failure(fill->pinning, job->file);
		finish_job(fill, job, false);
	} else if (lacks_xattr) {
		fill->source->fetch_xattr(fill->source, inode.id, xattr, &job->call);
	} else if (S_ISDIR(inode.mode)) {
		list_children(fill, job, &inode, budget);
	} else {
		if (job->at == 0) {
			job->edited = inode.edited;
			cache_update_file(fill->cache, &inode, false);
		}
		fetch_next(fill, job, &inode, budget);
	}
}

/* Returns a free job, or NULL if there is none or if `*busy` is set. That says that a job of this list has
 * this file, or for a `file` of 0, any file. */
static struct fill_job *find_free_job(struct fill *fill, uint32_t list, file_id file, bool *busy)
{
	struct fill_job *free_job = NULL;

	*busy = false;
	for (struct fill_job *job = fill->jobs; job < fill->jobs + FILL_JOBS; job++) {
		*busy |= job->file && job->list == list && (job->file == file || !file);
		free_job = job->file ? free_job : job;
	}
	return *busy ? NULL : free_job;
}

static void end_pass(struct fill *fill, uint32_t list, struct list_pass *pass)
{
	*pass = (struct list_pass){
		.has_work = cells_next_listed(&fill->replica->cells, TAG_MISSING, list, 0) != 0,
		.due = fill->env->now + (list == LIST_LOST ? LOST_RETRY_PAUSE
					 : pass->failed    ? RETRY_PAUSE
							   : 0)};
	fill->env->progress += !pass->has_work;
	if (pass->has_work)
		env_wake(fill->env, pass->due);
}

/* Start jobs for the next files of a list. The pass ends when its last job does. */
static void continue_pass(struct fill *fill, uint32_t list, int *budget)
{
	struct list_pass *pass = missing_pass(fill->missing, list);
	bool busy;

	for (; pass->has_work && fill->env->now >= pass->due && *budget > 0; --*budget) {
		file_id file = pass->from == UINT64_MAX ? 0
							: cells_next_listed(&fill->replica->cells,
									    TAG_MISSING, list, pass->from);
		struct fill_job *job = find_free_job(fill, list, file, &busy);

		if (!file && busy && pass->added_behind) {
			pass->added_behind = false;
			pass->from = 0;
			continue;
		}
		if (!file && !busy)
			end_pass(fill, list, pass);
		if (!file || (!job && !busy))
			return;
		pass->from = GREATER(file, file + 1);
		if (job) {
			*job = (struct fill_job){
				.call.done = fetch_done, .env = fill->env, .list = list, .file = file};
			step_job(fill, job, budget);
		}
	}
}

void fill_run(struct fill *fill)
{
	int budget = VISIT_BUDGET;

	if (fill->env->disk->busy(fill->env->disk))
		return;
	for (struct fill_job *job = fill->jobs; job < fill->jobs + FILL_JOBS; job++)
		if (job->file && !job->call.pending)
			step_job(fill, job, &budget);
	EACH_BUSY_STREAM (fill->streams, stream)
		if (stream->whole && missing_any(fill->missing, stream->id))
			continue_pass(fill, stream->id, &budget);
	continue_pass(fill, LIST_RETAINED, &budget);
	continue_pass(fill, LIST_LOST, &budget);
	if (budget <= 0)
		env_wake(fill->env, fill->env->now);
}
