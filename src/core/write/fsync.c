/* Works out which records an fsync needs, and waits for them. */
#include "core/write/fsync.h"

#include "core/cluster/leases.h"
#include "core/cluster/quorum.h"
#include "core/peer/peer_state.h"
#include "core/replica/lookup.h"
#include "core/stream/stability.h"

#include <errno.h>

struct fsync_call {
	struct pending pending;
	file_id file;
	bool begun;
	struct vector goal;
};

static struct fsync_call *fsync_of(struct pending *pending)
{
	return CONTAINER_OF(pending, struct fsync_call, pending);
}

static void release_fsync(struct peer *peer, struct pending *pending)
{
	(void)peer;
	vector_clear(&fsync_of(pending)->goal);
}

static void aim_fsync(struct peer *peer, struct fsync_call *fsync)
{
	struct inode inode;

	EACH_STREAM (peer, stream)
		vector_raise(&fsync->goal, (struct stamp){stream->id, stream->touched});
	if (replica_stat(&peer->replica, fsync->file, &inode) == 0) {
		vector_raise(&fsync->goal, inode.edited);
		vector_raise(&fsync->goal, inode.created);
		vector_raise(&fsync->goal, inode.named.stamp);
		stamps_of_path(peer, entry_parent(&peer->replica, inode.id), &fsync->goal);
	}
	fsync->begun = true;
}

static int step_fsync(struct peer *peer, struct pending *pending)
{
	struct fsync_call *fsync = fsync_of(pending);
	bool secured = true, hopeful = true;

	if (session_removed(peer))
		return -EIO; /* What is stable here may have reached no member. */
	if (!peer_readable(peer))
		return CALL_WAITS;
	if (!fsync->begun)
		aim_fsync(peer, fsync);
	EACH_STREAM (peer, stream) {
		if (stamp_make_stable(peer, (struct stamp){stream->id, vector_get(&fsync->goal, stream->id)}))
			continue;
		secured = false;
		hopeful &= root_in_reach(peer, stream->config) && epoch_of(stream->applied) == stream->epoch;
	}
	if (hopeful && quorum_reachable(peer))
		calls_advance(peer, pending);
	/* The timeout is for finding a root, not for a slow disk. */
	if ((hopeful || catchup_advancing(peer)) && lease_valid(peer))
		calls_prolong(peer, pending);
	return secured ? 0 : CALL_WAITS;
}

static const struct call_type fsync_type = {
	.step = step_fsync, .timeout_error = -EIO, .release = release_fsync};

void peer_fsync(struct peer *peer, file_id file, struct call *call)
{
	struct fsync_call *fsync = allocate(sizeof(*fsync));

	fsync->file = file;
	calls_start(peer, &fsync_type, &fsync->pending, call);
}

void fsyncs_fail_after(struct peer *peer, struct stamp end)
{
	struct pending *pending, *next;

	TAILQ_FOREACH_SAFE (pending, &peer->calls.waiting, link, next) {
		if (pending->type != &fsync_type)
			continue;
		struct fsync_call *fsync = fsync_of(pending);

		if (!fsync->begun || vector_get(&fsync->goal, end.stream) > end.at)
			calls_finish(peer, pending, -EIO);
	}
}
