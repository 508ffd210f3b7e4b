/* The queues in which this peer's changes wait for their turn. Only the first of each queue is awake, so a
 * call that waits costs the same however many others do.
 *
 * Changes to one file's content and attributes queue in the order of their calls, and so do one holder's
 * changes of locks. One that waits for a lock then leaves its holder's queue, which it must not hold up, for
 * that of all who want the same lock. */
#ifndef COPSE_CORE_WRITE_CHANGE_QUEUES_H
#define COPSE_CORE_WRITE_CHANGE_QUEUES_H

#include "core/cluster/leases.h"
#include "core/runtime/waitlist.h"
#include "core/write/grants.h"

/* One change's places in the queues. Zeroed, it has none. */
struct queued_change {
	struct pending *call;
	struct waitlist_entry queue_entry, event_entry;
	bool left_holder_queue; /* It waits for a lock, and its holder's earlier changes are done. */
	bool was_blocked;       /* Another has held that lock meanwhile. */
	bool table_full;        /* Since then, it has found the file with no place for one more. */
};

struct change_queues {
	struct env *env;
	struct replica *replica;
	struct calls *calls;
	struct leases *leases;
	struct grants *grants;

	struct waitlists waitlists;
};

void change_queues_enter(struct change_queues *queues, struct queued_change *queued, struct pending *call,
			 const struct change *change);
void change_queues_leave(struct change_queues *queues, struct queued_change *queued, bool succeeded);
/* Call at each step of a change that is not on its way. If this returns false, the call sleeps. */
bool change_queues_may_proceed(struct change_queues *queues, struct queued_change *queued,
			       const struct change *change);
/* Whether the change waits for a lock that this replica shows it cannot have yet. While another holds it, the
 * call's timeout does not run, since that is for finding a root. */
bool change_queues_lock_taken(struct change_queues *queues, struct queued_change *queued,
			      const struct change *change);
/* Whether a change that its root has refused with `error` is a lock that goes on waiting, or an
 * unlock, whose caller could do nothing about the error. */
bool change_queues_retry_lock(struct queued_change *queued, const struct change *change, int error);
/* Whether the same move of a file is under way. */
bool change_queues_have_move(struct change_queues *queues, const struct change *move);

/* These put the call to sleep, and return CALL_WAITS. */
int change_queues_await_locks(struct change_queues *queues, struct queued_change *queued, file_id file);
int change_queues_await_slot(struct change_queues *queues, struct queued_change *queued);
/* These wake those that wait for it. */
void change_queues_note_locks(struct change_queues *queues, file_id file);
void change_queues_note_slots(struct change_queues *queues, uint32_t free_slots);

#endif
