/* Walks the files listed under TAG_MISPLACED, and has them moved. */
#include "core/write/policy_sweep.h"

#include "core/replica/inodes.h"
#include "core/replica/policy.h"

#include <sys/stat.h>

#define SWEEP_BUDGET 256               /* Files in one run. */
#define PAUSE_PER_FILE MILLISECONDS(5) /* Between passes, for each file that remains listed. */
#define PAUSE_MAX SECONDS(10)
#define ROOT_PATIENCE SECONDS(30)
#define MOVES_MAX 64       /* Under way at once. */
#define NEW_STREAMS_MAX 32 /* That one pass asks for. */

/* A root that took the changes in another order, or by a catch-up, may not have listed the file. So another
 * member steps in when its own list has long stayed as it is. */
static bool stands_in_for_root(const struct policy_sweep *sweep, const struct stream *stream)
{
	return sweep->last_remaining && sweep->env->now - sweep->changed_at >= ROOT_PATIENCE &&
	       view_may_keep(sweep->env->view, sweep->env->self) &&
	       root_in_reach(sweep->streams, stream->config);
}

/* Request the file's move if its policy calls for another stream. Returns whether it can leave the list. */
static bool move_if_misplaced(struct policy_sweep *sweep, const struct inode *inode)
{
	const struct stream *stream = streams_get(sweep->streams, inode->stream);
	stream_id target = 0;

	if (!stream || inode_nameless(inode))
		return true;
	struct file_policy wanted = policy_in_force(sweep->replica, sweep->env->view, inode->id);
	peer_id home = wanted.root ? wanted.root : stream->config->home;

	if (home == stream->config->home && policy_equal(&wanted.policy, &stream->config->policy))
		return true;
	/* Every peer keeps the file on its list, since any may become its root before it has moved. */
	if (stream->config->root != sweep->env->self && !stands_in_for_root(sweep, stream))
		return false;
	if (sweep->asked < NEW_STREAMS_MAX &&
	    (home != sweep->asked_home || !policy_equal(&wanted.policy, &sweep->asked_policy)))
		sweep->retry = (struct retry){0};
	struct retry before = sweep->retry;
	int result = placement_for_policy(sweep->placement, inode, &wanted, &sweep->retry, &target);

	if (sweep->retry.due != before.due) {
		sweep->asked++;
		sweep->asked_home = home;
		sweep->asked_policy = wanted.policy;
	}

	if (result == 0 && !claims_cover(sweep->claims, inode) &&
	    view_root_present(sweep->env->view, view_stream_config(sweep->env->view, target)))
		requests_move(sweep->requests, inode->id, target, 0);
	return result < 0;
}

/* List the directory's entry after `cookie` as misplaced too. Returns its cookie, or UINT64_MAX if there is
 * none. */
static uint64_t list_next_child(struct replica *replica, const struct inode *inode, uint64_t cookie)
{
	struct entry entry;

	if (!S_ISDIR(inode->mode) || !replica_next_entry(replica, inode->id, cookie, &entry))
		return UINT64_MAX;
	inode_mark_misplaced(replica, entry.file, true);
	return entry.cookie;
}

/* Take one step for a listed file, whose entries have been listed up to `cookie`. Returns whether the next
 * step is for the same file. */
static bool sweep_one(struct policy_sweep *sweep, file_id file, uint64_t cookie)
{
	struct inode inode;
	struct key key;
	bool exists = replica_stat(sweep->replica, file, &inode) == 0;

	key_start(&key, TAG_MISPLACED, file);
	if (exists && cookie != UINT64_MAX) {
		cells_put_number(&sweep->replica->cells, &key,
				 list_next_child(sweep->replica, &inode, cookie));
		return true;
	}
	if (!exists || move_if_misplaced(sweep, &inode)) {
		cells_remove(&sweep->replica->cells, &key);
	} else {
		sweep->replica->misplaced_waiting = true;
		sweep->remaining++;
	}
	return false;
}

void policy_sweep_run(struct policy_sweep *sweep)
{
	usec end = sweep->env->world->now(sweep->env->world) + TICK;
	struct cell cell;

	if (sweep->from == 0) {
		if (!sweep->replica->misplaced_waiting || sweep->env->now < sweep->due)
			return;
		sweep->replica->misplaced_waiting = false;
		sweep->from = TOP_DIRECTORY;
		sweep->remaining = sweep->asked = 0;
	}
	for (int budget = SWEEP_BUDGET; budget > 0 && sweep->env->world->now(sweep->env->world) < end;
	     budget--) {
		if (sweep->requests->moves >= MOVES_MAX || sweep->env->disk->busy(sweep->env->disk))
			return;
		if (!cells_first(&sweep->replica->cells, TAG_MISPLACED, sweep->from, &cell)) {
			sweep->from = 0;
			sweep->changed_at = sweep->remaining == sweep->last_remaining ? sweep->changed_at
										      : sweep->env->now;
			sweep->last_remaining = sweep->remaining;
			/* The files that remain may wait long, so they must not keep this peer busy. */
			sweep->due = sweep->env->now +
				     LESSER(2 * TICK + PAUSE_PER_FILE * (usec)(sweep->asked < NEW_STREAMS_MAX
										       ? sweep->remaining
										       : 0),
					    PAUSE_MAX);
			return;
		}
		file_id file = key_number(cell.key, 0);

		sweep->from = sweep_one(sweep, file, cell_number(&cell)) ? file : file + 1;
	}
	env_wake(sweep->env, sweep->env->now);
}
