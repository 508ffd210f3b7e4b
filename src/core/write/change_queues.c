#include "core/write/change_queues.h"

#include "core/cluster/leases.h"
#include "core/peer/peer_state.h"
#include "core/replica/lock_table.h"

#include <errno.h>

enum queue_kind { QUEUE_CONTENT, QUEUE_HOLDER, QUEUE_LOCK, QUEUE_MOVE, QUEUE_LOCK_TABLE, QUEUE_SLOT };

static struct waitlist_key move_key(const struct change *move)
{
	return (struct waitlist_key){QUEUE_MOVE, move->file, {move->stream}};
}

static struct waitlist_key lock_key(const struct change *change)
{
	const struct lock *lock = &change->lock;

	return (struct waitlist_key){QUEUE_LOCK,
				     change->file,
				     {lock->first, lock->last, (uint64_t)lock->space << 32 | lock->type}};
}

static void join(struct peer *peer, struct queued *queued, struct waitlist_key key)
{
	waitlist_join(&peer->requests.waitlists, key, &queued->turn, queued->call);
}

void change_queues_enter(struct peer *peer, struct queued *queued, struct pending *call,
			 const struct change *change)
{
	queued->call = call;
	switch (change->kind) {
	case CHANGE_WRITE:
	case CHANGE_ALLOCATE:
	case CHANGE_SET:
		join(peer, queued, (struct waitlist_key){.kind = QUEUE_CONTENT, .file = change->file});
		break;
	case CHANGE_LOCK:
		/* The holder's other changes wait for its renewal, even those that came first. */
		if (!(change->flags & LOCK_RENEW))
			join(peer, queued,
			     (struct waitlist_key){QUEUE_HOLDER, change->file, {change->lock.owner}});
		break;
	case CHANGE_MOVE:
		join(peer, queued, move_key(change));
		break;
	default:
		break;
	}
}

/* The next call's timeout starts anew if the queue has moved. */
static void pass_turn(struct peer *peer, struct queued *queued, bool progressed)
{
	struct pending *next = waitlist_leave(&peer->requests.waitlists, &queued->turn);

	if (next && progressed)
		calls_prolong(peer, next);
	else if (next)
		calls_follow(next, queued->call);
	calls_wake(peer, next);
}

void change_queues_leave(struct peer *peer, struct queued *queued, bool succeeded)
{
	waitlist_leave(&peer->requests.waitlists, &queued->event);
	pass_turn(peer, queued, succeeded);
}

bool change_queues_lock_taken(struct peer *peer, struct queued *queued, const struct change *change)
{
	struct lock found;

	if (!change_waits_for_lock(change))
		return false;
	bool conflict = peer_lock_conflict(peer, change->file, &change->lock, &found);

	/* More shared locks may be let in at once than a file can have. They go on waiting while the queue
	 * moves. The root frees the places of sessions that have ended, but only when it is asked for one. */
	struct slice table = locks_table(&peer->replica, change->file);
	bool full = !conflict && queued->crowded && locks_overflow(table, change) &&
		    !locks_in_the_way(table, peer->view, change, &found);

	queued->waited |= conflict;
	if (conflict && lease_valid(peer))
		calls_prolong(peer, queued->call);
	return conflict || full;
}

bool change_queues_retry_lock(struct queued *queued, const struct change *change, int error)
{
	bool crowded = error == -ENOLCK && queued->waited;

	queued->crowded |= crowded;
	return crowded || (error == -ENOSPC && change_unlocks(change)) ||
	       (error == -EAGAIN && change_waits_for_lock(change));
}

/* A holder that has other locks on the file may be the one that the queue waits for. Shared locks that
 * nothing stands in the way of are all asked for at once. */
static bool may_skip_lock_queue(struct peer *peer, struct queued *queued, const struct change *change)
{
	const struct lock *lock = &change->lock;

	if (peer_lock_status(peer, change->file, lock->space, lock->owner) != LOCKS_NONE)
		return true;
	return lock->type == LOCK_SHARED && !queued->crowded && !waitlist_ahead_of(&queued->turn) &&
	       !change_queues_lock_taken(peer, queued, change);
}

bool change_queues_have_turn(struct peer *peer, struct queued *queued, const struct change *change)
{
	waitlist_leave(&peer->requests.waitlists, &queued->event);
	if (change_waits_for_lock(change) && !queued->past_holder && !waitlist_ahead_of(&queued->turn)) {
		pass_turn(peer, queued, false);
		queued->past_holder = true;
	}
	if (queued->past_holder && may_skip_lock_queue(peer, queued, change))
		pass_turn(peer, queued, lease_valid(peer));
	else if (queued->past_holder && !queued->turn.list)
		join(peer, queued, lock_key(change));
	const struct pending *ahead = waitlist_ahead_of(&queued->turn);

	if (!ahead)
		return true;
	queued->waited |= queued->past_holder;
	calls_follow(queued->call, ahead);
	calls_sleep(peer, queued->call);
	return false;
}

bool change_queues_have_move(struct peer *peer, const struct change *move)
{
	return waitlist_first(&peer->requests.waitlists, move_key(move));
}

static int await(struct peer *peer, struct queued *queued, struct waitlist_key key)
{
	waitlist_join(&peer->requests.waitlists, key, &queued->event, queued->call);
	return calls_sleep(peer, queued->call);
}

int change_queues_await_locks(struct peer *peer, struct queued *queued, file_id file)
{
	return await(peer, queued, (struct waitlist_key){.kind = QUEUE_LOCK_TABLE, .file = file});
}

int change_queues_await_slot(struct peer *peer, struct queued *queued)
{
	return await(peer, queued, (struct waitlist_key){.kind = QUEUE_SLOT});
}

static void wake(struct peer *peer, struct waitlist_key key, uint32_t most)
{
	struct waitlist_entry *first;

	for (; most > 0 && (first = waitlist_first(&peer->requests.waitlists, key)); most--) {
		calls_wake(peer, first->call);
		waitlist_leave(&peer->requests.waitlists, first);
	}
}

void change_queues_note_locks(struct replica *replica, file_id file)
{
	wake(CONTAINER_OF(replica, struct peer, replica),
	     (struct waitlist_key){.kind = QUEUE_LOCK_TABLE, .file = file}, UINT32_MAX);
}

void change_queues_note_slots(struct peer *peer, uint32_t free_slots)
{
	wake(peer, (struct waitlist_key){.kind = QUEUE_SLOT}, free_slots);
}
