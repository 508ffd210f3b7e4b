/* The queues in which this peer's changes wait for each other. Only the first call of each queue is awake, so
 * a call that waits costs the same however many others do.
 *
 * Changes to one file's content and attributes queue in the order of their calls, and so do one holder's
 * changes of locks. A change that waits for a lock must not delay its holder's later ones. So once it is
 * first in its holder's queue, it moves to the queue of all changes that want the same lock. */
#ifndef COPSE_CORE_WRITE_CHANGE_QUEUES_H
#define COPSE_CORE_WRITE_CHANGE_QUEUES_H

#include "core/cluster/leases.h"
#include "core/runtime/waitlist.h"
#include "core/write/grants.h"

/* One change's places in the queues. Zeroed, it is in none. */
struct queued_change {
	struct pending *call;
	/* Its place behind other changes, and among those that await a slot or a change of a file's locks. */
	struct waitlist_entry queue_entry, event_entry;
	bool left_holder_queue; /* It waits for a lock, and its holder's earlier changes are done. */
	bool was_blocked;       /* Another holder has had that lock meanwhile. */
	bool table_full;        /* Since then, it has found the file's table of locks full. */
};

struct change_queues {
	struct env *env;
	struct replica *replica;
	struct calls *calls;
	struct leases *leases;
	struct grants *grants;

	struct waitlists waitlists;
};

/* Put a new change in the queue that its kind calls for, if any. */
void change_queues_enter(struct change_queues *queues, struct queued_change *queued, struct pending *call,
			 const struct change *change);
/* Take a finished change out of all queues, and wake the one behind it. */
void change_queues_leave(struct change_queues *queues, struct queued_change *queued, bool succeeded);
/* Whether no other change is ahead of this one. If one is, this puts the call to sleep. Call it at each step
 * of a change that has not been sent. */
bool change_queues_may_proceed(struct change_queues *queues, struct queued_change *queued,
			       const struct change *change);
/* Whether the same move of a file is under way. */
bool change_queues_have_move(struct change_queues *queues, const struct change *move);

/* Whether the change waits for a lock, and this replica shows that it cannot have it yet. While another
 * holder has the lock, the call's timeout does not run, since the timeout is for finding a root. */
bool change_queues_lock_taken(struct change_queues *queues, struct queued_change *queued,
			      const struct change *change);
/* Whether to try again after the root has refused the change with `error`. That is so for a lock that goes on
 * waiting, and for an unlock, whose caller could do nothing about the error. */
bool change_queues_retry_lock(struct queued_change *queued, const struct change *change, int error);

/* These put the call to sleep until the file's locks change, or until a request slot is free. They return
 * CALL_WAITS. */
int change_queues_await_locks(struct change_queues *queues, struct queued_change *queued, file_id file);
int change_queues_await_slot(struct change_queues *queues, struct queued_change *queued);
/* These wake the calls that the two functions above have put to sleep. */
void change_queues_note_locks(struct change_queues *queues, file_id file);
void change_queues_note_slots(struct change_queues *queues, uint32_t free_slots);

#endif
