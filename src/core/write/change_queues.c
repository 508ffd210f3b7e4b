/* Implements the queues of changes on top of waitlists. */
#include "core/write/change_queues.h"

#include "core/replica/lock_table.h"

#include <errno.h>

enum queue_kind { QUEUE_CONTENT, QUEUE_HOLDER, QUEUE_LOCK, QUEUE_MOVE, QUEUE_LOCK_TABLE, QUEUE_SLOT };

static struct waitlist_key move_key(const struct change *move)
{
	return (struct waitlist_key){QUEUE_MOVE, move->file, {move->stream, move->rank}};
}

static struct waitlist_key lock_key(const struct change *change)
{
	const struct lock *lock = &change->lock;

	return (struct waitlist_key){QUEUE_LOCK,
				     change->file,
				     {lock->first, lock->last, (uint64_t)lock->space << 32 | lock->type}};
}

static void join_queue(struct change_queues *queues, struct queued_change *queued, struct waitlist_key key)
{
	waitlist_join(&queues->waitlists, key, &queued->queue_entry, queued->call);
}

void change_queues_enter(struct change_queues *queues, struct queued_change *queued, struct pending *call,
			 const struct change *change)
{
	queued->call = call;
	switch (change->kind) {
	case CHANGE_WRITE:
	case CHANGE_ALLOCATE:
	case CHANGE_SET:
		join_queue(queues, queued,
			   (struct waitlist_key){.kind = QUEUE_CONTENT, .file = change->file});
		break;
	case CHANGE_LOCK:
		/* The holder's other changes wait for its renewal, even those that came first. */
		if (!(change->flags & LOCK_RENEW))
			join_queue(queues, queued,
				   (struct waitlist_key){QUEUE_HOLDER, change->file, {change->lock.owner}});
		break;
	case CHANGE_MOVE:
		join_queue(queues, queued, move_key(change));
		break;
	default:
		break;
	}
}

/* Leave the queue and wake the next call in it. That call's timeout starts anew if the queue has
 * `progressed`. */
static void leave_queue(struct change_queues *queues, struct queued_change *queued, bool progressed)
{
	struct pending *next = waitlist_leave(&queues->waitlists, &queued->queue_entry);

	if (next && progressed)
		calls_restart_timeout(queues->env, next);
	else if (next)
		calls_wait_behind(next, queued->call);
	calls_wake(queues->calls, next);
}

void change_queues_leave(struct change_queues *queues, struct queued_change *queued, bool succeeded)
{
	waitlist_leave(&queues->waitlists, &queued->event_entry);
	leave_queue(queues, queued, succeeded);
}

bool change_queues_lock_taken(struct change_queues *queues, struct queued_change *queued,
			      const struct change *change)
{
	struct lock found;

	if (!change_waits_for_lock(change))
		return false;
	bool conflict = grants_conflict(queues->grants, change->file, &change->lock, &found);

	/* More shared locks may be let in at once than a file's table can take. They go on waiting while the
	 * queue moves. A lock of an ended session does not make the table full: the root removes it, but only
	 * when it is asked for a lock. */
	struct slice table = locks_table(queues->replica, change->file);
	bool full = !conflict && queued->table_full && locks_overflow(table, change) &&
		    !locks_in_the_way(table, queues->env->view, change, &found);

	queued->was_blocked |= conflict;
	if (conflict && lease_valid(queues->leases))
		calls_restart_timeout(queues->env, queued->call);
	return conflict || full;
}

bool change_queues_retry_lock(struct queued_change *queued, const struct change *change, int error)
{
	bool table_full = error == -ENOLCK && queued->was_blocked;

	queued->table_full |= table_full;
	return table_full || (error == -ENOSPC && change_unlocks(change)) ||
	       (error == -EAGAIN && change_waits_for_lock(change));
}

/* A holder that has other locks on the file skips the queue, since the queue may be waiting for that holder.
 * So does a shared lock that nothing blocks, so that all such locks are requested at once. */
static bool may_skip_lock_queue(struct change_queues *queues, struct queued_change *queued,
				const struct change *change)
{
	const struct lock *lock = &change->lock;

	if (grants_status(queues->grants, change->file, lock->space, lock->owner) != LOCKS_NONE)
		return true;
	return lock->type == LOCK_SHARED && !queued->table_full && !waitlist_ahead_of(&queued->queue_entry) &&
	       !change_queues_lock_taken(queues, queued, change);
}

bool change_queues_may_proceed(struct change_queues *queues, struct queued_change *queued,
			       const struct change *change)
{
	waitlist_leave(&queues->waitlists, &queued->event_entry);
	if (change_waits_for_lock(change) && !queued->left_holder_queue &&
	    !waitlist_ahead_of(&queued->queue_entry)) {
		leave_queue(queues, queued, false);
		queued->left_holder_queue = true;
	}
	if (queued->left_holder_queue && may_skip_lock_queue(queues, queued, change))
		leave_queue(queues, queued, lease_valid(queues->leases));
	else if (queued->left_holder_queue && !queued->queue_entry.list)
		join_queue(queues, queued, lock_key(change));
	const struct pending *ahead = waitlist_ahead_of(&queued->queue_entry);

	if (!ahead)
		return true;
	queued->was_blocked |= queued->left_holder_queue;
	calls_wait_behind(queued->call, ahead);
	calls_sleep(queues->calls, queued->call);
	return false;
}

bool change_queues_have_move(struct change_queues *queues, const struct change *move)
{
	return waitlist_first(&queues->waitlists, move_key(move));
}

static int await_event(struct change_queues *queues, struct queued_change *queued, struct waitlist_key key)
{
	waitlist_join(&queues->waitlists, key, &queued->event_entry, queued->call);
	return calls_sleep(queues->calls, queued->call);
}

int change_queues_await_locks(struct change_queues *queues, struct queued_change *queued, file_id file)
{
	return await_event(queues, queued, (struct waitlist_key){.kind = QUEUE_LOCK_TABLE, .file = file});
}

int change_queues_await_slot(struct change_queues *queues, struct queued_change *queued)
{
	return await_event(queues, queued, (struct waitlist_key){.kind = QUEUE_SLOT});
}

static void wake_waiters(struct change_queues *queues, struct waitlist_key key, uint32_t most)
{
	struct waitlist_entry *first;

	for (; most > 0 && (first = waitlist_first(&queues->waitlists, key)); most--) {
		calls_wake(queues->calls, first->call);
		waitlist_leave(&queues->waitlists, first);
	}
}

void change_queues_note_locks(struct change_queues *queues, file_id file)
{
	wake_waiters(queues, (struct waitlist_key){.kind = QUEUE_LOCK_TABLE, .file = file}, UINT32_MAX);
}

void change_queues_note_slots(struct change_queues *queues, uint32_t free_slots)
{
	wake_waiters(queues, (struct waitlist_key){.kind = QUEUE_SLOT}, free_slots);
}
