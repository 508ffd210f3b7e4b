/* Walks the files listed under TAG_MISPLACED, and moves those that are rooted here. */
#include "core/write/policy_sweep.h"

#include "core/peer/peer_state.h"
#include "core/replica/inodes.h"
#include "core/replica/policy.h"
#include "core/write/placement.h"

#include <sys/stat.h>

#define SWEEP_BUDGET 256           /* Files in one run. */
#define SWEEP_REST MILLISECONDS(5) /* For each file that is left. */
#define SWEEP_REST_MAX SECONDS(10)
#define MOVES_MAX 64 /* Under way at once. */

/* Returns whether there is nothing more to do for it here. */
static bool place(struct peer *peer, const struct inode *inode)
{
	const struct stream *stream = peer_stream(peer, inode->stream);
	stream_id target = 0;

	if (!stream || inode_nameless(inode))
		return true;
	struct file_policy placement = policy_in_force(peer, inode->id);
	peer_id home = placement.root ? placement.root : stream->config->home;

	if (home == stream->config->home && policy_equal(&placement.policy, &stream->config->policy))
		return true;
	/* Every peer keeps it on its list, since any may be the root before it has moved. */
	if (stream->config->root != peer->self)
		return false;
	int result = placement_find_stream(peer, home, &placement.policy, &peer->sweep.retry, &target);

	if (result == 0 && !claims_block(peer, inode, UINT32_MAX) &&
	    view_root_present(peer->view, view_stream_config(peer->view, target)))
		requests_move(peer, inode->id, target);
	return result < 0;
}

/* List the directory's next entry. Returns the cell's new value. */
static uint64_t descend(struct peer *peer, const struct inode *inode, uint64_t cookie)
{
	struct entry entry;

	if (!S_ISDIR(inode->mode) || !replica_next_entry(&peer->replica, inode->id, cookie, &entry))
		return UINT64_MAX;
	inode_mark_misplaced(&peer->replica, entry.file, true);
	return entry.cookie;
}

/* Returns whether to stay with this file. */
static bool sweep_one(struct peer *peer, file_id file, uint64_t cookie)
{
	struct inode inode;
	struct key key;
	bool held = replica_stat(&peer->replica, file, &inode) == 0;

	key_start(&key, TAG_MISPLACED, file);
	if (held && cookie != UINT64_MAX) {
		cells_put_number(&peer->replica.cells, &key, descend(peer, &inode, cookie));
		return true;
	}
	if (!held || place(peer, &inode)) {
		cells_remove(&peer->replica.cells, &key);
	} else {
		peer->replica.misplaced_waiting = true;
		peer->sweep.left++;
	}
	return false;
}

void policy_sweep_run(struct peer *peer)
{
	struct policy_sweep *sweep = &peer->sweep;
	usec end = peer->world->now(peer->world) + TICK;
	struct cell cell;

	if (sweep->from == 0) {
		if (!peer->replica.misplaced_waiting || peer->now < sweep->due)
			return;
		peer->replica.misplaced_waiting = false;
		sweep->from = TOP_DIRECTORY;
		sweep->left = 0;
	}
	for (int budget = SWEEP_BUDGET; budget > 0 && peer->world->now(peer->world) < end; budget--) {
		if (peer->requests.moves >= MOVES_MAX || peer->disk->busy(peer->disk))
			return;
		if (!cells_first(&peer->replica.cells, TAG_MISPLACED, sweep->from, &cell)) {
			sweep->from = 0;
			/* What is left may wait long, so it must not keep this peer busy. */
			sweep->due =
				peer->now + LESSER(2 * TICK + SWEEP_REST * (usec)sweep->left, SWEEP_REST_MAX);
			return;
		}
		file_id file = key_number(cell.key, 0);

		sweep->from = sweep_one(peer, file, cell_number(&cell)) ? file : file + 1;
	}
	peer_wake(peer, peer->now);
}
