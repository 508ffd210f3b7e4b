/* The calls that are not yet done. A module describes its kind of call with a struct call_type, and this
 * module steps each call in every run until it has a result, times it out, and tells its caller. A call that
 * sleeps is not stepped. */
#ifndef COPSE_CORE_RUNTIME_CALLS_H
#define COPSE_CORE_RUNTIME_CALLS_H

#include "copse/core/runtime/call.h"
#include "core/proto/message.h"
#include "core/runtime/env.h"

#include <bsd/sys/queue.h>

#define SLOW_LINK_TIMEOUTS 6 /* A call waits so many times its timeout for a link that is merely slow. */

#define CALL_WAITS 1 /* In the place of a result: the call is not done yet. */

struct call_type {
	/* Try to make progress. Returns the call's result, or CALL_WAITS. */
	int (*step)(struct pending *pending);
	int timeout_error;
	/* May be NULL. Handle a message that bears the call's id. */
	void (*receive)(struct pending *pending, peer_id from, const struct message *message);
	/* May be NULL. The call has timed out or is cancelled, with `error`. Returns its result, or
	 * CALL_WAITS. */
	int (*abandon)(struct pending *pending, int error);
	/* May be NULL. Free what the call owns. It runs when the result is set, before the caller is told. */
	void (*release)(struct pending *pending);
};

/* The core's state for one call. It must be the first member of each call type's own struct, which is
 * allocated by its module and freed here when the call is done. */
struct pending {
	TAILQ_ENTRY(pending) link;
	STAILQ_ENTRY(pending) finished_link;
	const struct call_type *type;
	void *owner; /* The module that started the call. */
	struct call *call;
	uint64_t id; /* Identifies the call in messages. */
	usec timeout, deadline;
	usec timeout_start; /* When the timeout last began to run. */
	bool finished, asleep;
	int result;
};

struct calls {
	struct env *env;

	TAILQ_HEAD(, pending) waiting, sleeping;
	usec wake_all_due; /* When to wake all sleeping calls, to check their timeouts. */
	STAILQ_HEAD(, pending) finished;
	uint64_t last_id;
	usec write_timeout;
	bool delivering; /* calls_deliver() is running, and must not be entered again. */
};

/* `seed` is a random number, from which the ids of the calls start. */
void calls_open(struct calls *calls, uint64_t seed, usec write_timeout);
/* Complete all calls with -EIO. */
void calls_close(struct calls *calls);
/* Wake the sleeping calls if their timeouts are due to be checked. */
void calls_tick(struct calls *calls);
/* Step the calls that are awake, time out those that are overdue, and deliver the results. */
void calls_run(struct calls *calls);
/* Give a message to the call whose id it bears, if that is awake. */
void calls_receive(struct calls *calls, peer_id from, const struct message *message);

/* Add a call, take its first step, and deliver the result if there is one. */
void calls_start(struct calls *calls, const struct call_type *type, void *owner, struct pending *pending,
		 struct call *call);
/* Add a call without stepping it, for callers within a run. */
void calls_add(struct calls *calls, const struct call_type *type, void *owner, struct pending *pending,
	       struct call *call);
/* Set a call's result, which calls_deliver() passes on. CALL_WAITS, or a second result, has no effect. */
void calls_finish(struct calls *calls, struct pending *pending, int result);
/* See peer_cancel(). */
void calls_cancel(struct calls *calls, struct call *call);
/* Tell the callers of finished calls. They may call into the core, so no change may be half made. */
void calls_deliver(struct calls *calls);

/* Note that the call is making progress, or that all it waits for is in reach. See `last_progress` in struct
 * call. */
void calls_note_progress(struct env *env, struct pending *pending);
/* The same, and restart its timeout. */
void calls_restart_timeout(struct env *env, struct pending *pending);
/* The call waits behind `ahead`, so the progress of that one counts for it and restarts its timeout too. */
void calls_wait_behind(struct pending *pending, const struct pending *ahead);

/* Stop stepping a call until it is woken. Only the step of a call that expects no message may do this. All
 * sleeping calls are woken now and then, so that they can time out. Returns CALL_WAITS. */
int calls_sleep(struct calls *calls, struct pending *pending);
void calls_wake(struct calls *calls, struct pending *pending); /* NULL, or one that is awake, is harmless. */
void calls_wake_all(struct calls *calls);

#endif
