#include "core/write/change_queues.h"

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

static void join(struct change_queues *queues, struct queued *queued, struct waitlist_key key)
{
	waitlist_join(&queues->waitlists, key, &queued->turn, queued->call);
}

void change_queues_enter(struct change_queues *queues, struct queued *queued, struct pending *call,
			 const struct change *change)
{
	queued->call = call;
	switch (change->kind) {
	case CHANGE_WRITE:
	case CHANGE_ALLOCATE:
	case CHANGE_SET:
		join(queues, queued, (struct waitlist_key){.kind = QUEUE_CONTENT, .file = change->file});
		break;
	case CHANGE_LOCK:
		/* The holder's other changes wait for its renewal, even those that came first. */
		if (!(change->flags & LOCK_RENEW))
			join(queues, queued,
			     (struct waitlist_key){QUEUE_HOLDER, change->file, {change->lock.owner}});
		break;
	case CHANGE_MOVE:
		join(queues, queued, move_key(change));
		break;
	default:
		break;
	}
}

/* The next call's timeout starts anew if the queue has moved. */
static void pass_turn(struct change_queues *queues, struct queued *queued, bool progressed)
{
	struct pending *next = waitlist_leave(&queues->waitlists, &queued->turn);

	if (next && progressed)
		calls_prolong(queues->env, next);
	else if (next)
		calls_follow(next, queued->call);
	calls_wake(queues->calls, next);
}

void change_queues_leave(struct change_queues *queues, struct queued *queued, bool succeeded)
{
	waitlist_leave(&queues->waitlists, &queued->event);
	pass_turn(queues, queued, succeeded);
}

bool change_queues_lock_taken(struct change_queues *queues, struct queued *queued,
			      const struct change *change)
{
	struct lock found;

	if (!change_waits_for_lock(change))
		return false;
	bool conflict = grants_conflict(queues->grants, change->file, &change->lock, &found);

	/* More shared locks may be let in at once than a file can have. They go on waiting while the queue
	 * moves. The root frees the places of sessions that have ended, but only when it is asked for one. */
	struct slice table = locks_table(queues->replica, change->file);
	bool full = !conflict && queued->crowded && locks_overflow(table, change) &&
		    !locks_in_the_way(table, queues->env->view, change, &found);

	queued->waited |= conflict;
	if (conflict && lease_valid(queues->leases))
		calls_prolong(queues->env, queued->call);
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
static bool may_skip_lock_queue(struct change_queues *queues, struct queued *queued,
				const struct change *change)
{
	const struct lock *lock = &change->lock;

	if (grants_status(queues->grants, change->file, lock->space, lock->owner) != LOCKS_NONE)
		return true;
	return lock->type == LOCK_SHARED && !queued->crowded && !waitlist_ahead_of(&queued->turn) &&
	       !change_queues_lock_taken(queues, queued, change);
}

bool change_queues_have_turn(struct change_queues *queues, struct queued *queued, const struct change *change)
{
	waitlist_leave(&queues->waitlists, &queued->event);
	if (change_waits_for_lock(change) && !queued->past_holder && !waitlist_ahead_of(&queued->turn)) {
		pass_turn(queues, queued, false);
		queued->past_holder = true;
	}
	if (queued->past_holder && may_skip_lock_queue(queues, queued, change))
		pass_turn(queues, queued, lease_valid(queues->leases));
	else if (queued->past_holder && !queued->turn.list)
		join(queues, queued, lock_key(change));
	const struct pending *ahead = waitlist_ahead_of(&queued->turn);

	if (!ahead)
		return true;
	queued->waited |= queued->past_holder;
	calls_follow(queued->call, ahead);
	calls_sleep(queues->calls, queued->call);
	return false;
}

bool change_queues_have_move(struct change_queues *queues, const struct change *move)
{
	return waitlist_first(&queues->waitlists, move_key(move));
}

static int await(struct change_queues *queues, struct queued *queued, struct waitlist_key key)
{
	waitlist_join(&queues->waitlists, key, &queued->event, queued->call);
	return calls_sleep(queues->calls, queued->call);
}

int change_queues_await_locks(struct change_queues *queues, struct queued *queued, file_id file)
{
	return await(queues, queued, (struct waitlist_key){.kind = QUEUE_LOCK_TABLE, .file = file});
}

int change_queues_await_slot(struct change_queues *queues, struct queued *queued)
{
	return await(queues, queued, (struct waitlist_key){.kind = QUEUE_SLOT});
}

static void wake(struct change_queues *queues, struct waitlist_key key, uint32_t most)
{
	struct waitlist_entry *first;

	for (; most > 0 && (first = waitlist_first(&queues->waitlists, key)); most--) {
		calls_wake(queues->calls, first->call);
		waitlist_leave(&queues->waitlists, first);
	}
}

void change_queues_note_locks(struct change_queues *queues, file_id file)
{
	wake(queues, (struct waitlist_key){.kind = QUEUE_LOCK_TABLE, .file = file}, UINT32_MAX);
}

void change_queues_note_slots(struct change_queues *queues, uint32_t free_slots)
{
	wake(queues, (struct waitlist_key){.kind = QUEUE_SLOT}, free_slots);
}
