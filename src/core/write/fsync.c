/* Works out which records an fsync needs, and waits for them. */
#include "core/write/fsync.h"

#include "core/replica/lookup.h"
#include "core/stream/stability.h"

#include <errno.h>

/* The keepers' copies are what an fsync promises, so it does not wait longer than this for another. */
#define OWN_FLUSH_TIME SECONDS(3)

struct fsync_call {
	struct pending pending;
	file_id file;
	bool begun;
	struct vector goal; /* The position in each stream that must become stable. */
	uint64_t own_ticket;
	usec own_deadline; /* 0 until this peer has begun a flush of its own. */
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

	EACH_LIVE_STREAM (fsyncs->streams, stream)
		vector_raise(&fsync->goal, (struct stamp){stream->id, stream->last_own_record});
	if (replica_stat(fsyncs->replica, fsync->file, &inode) == 0) {
		vector_raise(&fsync->goal, inode.edited);
		vector_raise(&fsync->goal, inode.created);
		vector_raise(&fsync->goal, inode.named.stamp);
		stamps_of_path(fsyncs->streams, entry_parent(fsyncs->replica, inode.id), &fsync->goal);
	}
	fsync->begun = true;
}

/* Whether enough keepers are in reach, or others that are on their way to becoming keepers. */
static bool may_have_enough_keepers(const struct stream *stream)
{
	const struct view *view = stream->env->view;
	uint32_t count = 0;

	for (peer_id peer = 1; peer <= view->member_count && count < view_min_copies(view); peer++)
		count += member_present(view_member(view, peer)) &&
			 member_may_keep(view_member(view, peer)) &&
			 view_holds_whole(view, stream->config, peer) &&
			 contacts_reach(stream->contacts, peer);
	return count >= view_min_copies(view);
}

/* The root has only the keepers flush. Any other peer would show an older file after a power loss, for as
 * long as it is cut off. If the goal is stable without this peer, its view of the keepers is out of date. */
static void flush_if_no_keeper(struct fsync_call *fsync, const struct stream *stream, position goal)
{
	struct env *env = stream->env;
	bool keeper = config_has_keeper(stream->config, env->self) && goal > stream->stable;

	if (fsync->own_deadline || goal <= stream->durable || keeper)
		return;
	fsync->own_ticket = env->disk->sync(env->disk);
	fsync->own_deadline = env->now + OWN_FLUSH_TIME;
}

static int await_own_flush(struct env *env, struct fsync_call *fsync)
{
	if (env->disk->synced(env->disk) >= fsync->own_ticket || env->now >= fsync->own_deadline)
		return 0;
	calls_note_progress(env, &fsync->pending);
	calls_restart_timeout(env, &fsync->pending);
	return CALL_WAITS;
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
	EACH_LIVE_STREAM (fsyncs->streams, stream) {
		struct stamp goal = {stream->id, vector_get(&fsync->goal, stream->id)};

		flush_if_no_keeper(fsync, stream, goal.at);
		/* What was stable before min_copies rose may have fewer. */
		if (stamp_make_stable(fsyncs->streams, goal) &&
		    (!goal.at || view_has_min_copies(fsyncs->env->view, stream->config)))
			continue;
		all_stable = false;
		roots_in_reach &= root_in_reach(fsyncs->streams, stream->config) &&
				  epoch_of(stream->applied) == stream->epoch &&
				  may_have_enough_keepers(stream);
	}
	if (roots_in_reach && quorum_reachable(fsyncs->quorum))
		calls_note_progress(fsyncs->env, pending);
	/* The timeout is for finding a root, not for a slow disk. */
	if ((roots_in_reach || streams_receiving_catchup(fsyncs->streams)) && leases_in_touch(fsyncs->leases))
		calls_restart_timeout(fsyncs->env, pending);
	return all_stable ? await_own_flush(fsyncs->env, fsync) : CALL_WAITS;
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
