/* Works out which records an fsync needs, and waits for them. */
#include "core/write/fsync.h"

#include "core/replica/lookup.h"
#include "core/stream/stability.h"

#include <errno.h>

struct fsync_call {
	struct pending pending;
	file_id file;
	bool begun;
	struct vector goal; /* The position in each stream that must become stable. */
};

static struct fsync_call *fsync_of(struct pending *pending)
{
	return CONTAINER_OF(pending, struct fsync_call, pending);
}

static void release_fsync(struct pending *pending)
{
	vector_clear(&fsync_of(pending)->goal);
}

static void set_goal(struct fsyncs *fsyncs, struct fsync_call *fsync)
{
	struct inode inode;

	EACH_STREAM (fsyncs->streams, stream)
		vector_raise(&fsync->goal, (struct stamp){stream->id, stream->last_own_record});
	if (replica_stat(fsyncs->replica, fsync->file, &inode) == 0) {
		vector_raise(&fsync->goal, inode.edited);
		vector_raise(&fsync->goal, inode.created);
		vector_raise(&fsync->goal, inode.named.stamp);
		stamps_of_path(fsyncs->streams, entry_parent(fsyncs->replica, inode.id), &fsync->goal);
	}
	fsync->begun = true;
}

static int step_fsync(struct pending *pending)
{
	struct fsyncs *fsyncs = pending->owner;
	struct fsync_call *fsync = fsync_of(pending);
	bool all_stable = true, roots_in_reach = true;

	if (session_removed(fsyncs->session))
		return -EIO; /* What is stable here may have reached no other member. */
	if (!replica_readable(fsyncs->replica))
		return CALL_WAITS;
	if (!fsync->begun)
		set_goal(fsyncs, fsync);
	EACH_STREAM (fsyncs->streams, stream) {
		if (stamp_make_stable(fsyncs->streams,
				      (struct stamp){stream->id, vector_get(&fsync->goal, stream->id)}))
			continue;
		all_stable = false;
		roots_in_reach &= root_in_reach(fsyncs->streams, stream->config) &&
				  epoch_of(stream->applied) == stream->epoch;
	}
	if (roots_in_reach && quorum_reachable(fsyncs->quorum))
		calls_note_progress(fsyncs->env, pending);
	/* The timeout is for finding a root, not for a slow disk. */
	if ((roots_in_reach || streams_receiving_catchup(fsyncs->streams)) && lease_valid(fsyncs->leases))
		calls_restart_timeout(fsyncs->env, pending);
	return all_stable ? 0 : CALL_WAITS;
}

static const struct call_type fsync_type = {
	.step = step_fsync, .timeout_error = -EIO, .release = release_fsync};

void fsync_start(struct fsyncs *fsyncs, file_id file, struct call *call)
{
	struct fsync_call *fsync = allocate(sizeof(*fsync));

	fsync->file = file;
	calls_start(fsyncs->calls, &fsync_type, fsyncs, &fsync->pending, call);
}

void fsyncs_fail_after(struct fsyncs *fsyncs, struct stamp end)
{
	struct pending *pending, *next;

	TAILQ_FOREACH_SAFE (pending, &fsyncs->calls->waiting, link, next) {
		if (pending->type != &fsync_type)
			continue;
		struct fsync_call *fsync = fsync_of(pending);

		if (!fsync->begun || vector_get(&fsync->goal, end.stream) > end.at)
			calls_finish(fsyncs->calls, pending, -EIO);
	}
}
