/* The calls that wait. Each is asked in every run whether it is done, unless it sleeps. */
#ifndef COPSE_CORE_RUNTIME_CALLS_H
#define COPSE_CORE_RUNTIME_CALLS_H

#include "copse/core/runtime/call.h"
#include "core/proto/message.h"
#include "core/runtime/env.h"

#include <bsd/sys/queue.h>

#define CALL_WAITS 1

struct call_type {
	/* The result, or CALL_WAITS. */
	int (*step)(struct pending *pending);
	int timeout_error;
	/* The rest may be NULL. */
	void (*receive)(struct pending *pending, peer_id from, const struct message *message);
	/* The result for a call that is given up with `error`, or CALL_WAITS. */
	int (*abandon)(struct pending *pending, int error);
	void (*release)(struct pending *pending);
};

/* The first member of each type's own struct, which is freed when the call is done. */
struct pending {
	TAILQ_ENTRY(pending) link;
	STAILQ_ENTRY(pending) finished_link;
	const struct call_type *type;
	void *owner; /* The part that started it. */
	struct call *call;
	uint64_t id; /* Names it in messages. */
	usec patience, deadline;
	usec prolonged; /* When its timeout began. */
	bool finished, asleep;
	int result;
};

struct calls {
	struct env *env;

	TAILQ_HEAD(, pending) waiting, sleeping;
	usec wake_all_due; /* Of those that sleep. */
	STAILQ_HEAD(, pending) finished;
	uint64_t last_id;
	usec write_timeout;
	bool delivering;
};

void calls_open(struct calls *calls, uint64_t seed, usec write_timeout);
void calls_close(struct calls *calls);
void calls_run(struct calls *calls);
void calls_tick(struct calls *calls);

/* Add a call without running it, for callers within a run. */
void calls_add(struct calls *calls, const struct call_type *type, void *owner, struct pending *pending,
	       struct call *call);
/* Add it, take its first step, and complete it if that is all. */
void calls_start(struct calls *calls, const struct call_type *type, void *owner, struct pending *pending,
		 struct call *call);
void calls_finish(struct calls *calls, struct pending *pending, int result);
/* Tell the callers of finished calls. They may call the core, so no change may be half made. */
void calls_deliver(struct calls *calls);
/* Give a message to the call whose number it bears. */
void calls_receive(struct calls *calls, peer_id from, const struct message *message);
/* The call is getting on, or all that it waits for is in reach. See `advanced` in struct call. */
void calls_advance(struct env *env, struct pending *pending);
/* The same, and start its timeout anew. */
void calls_prolong(struct env *env, struct pending *pending);
/* The call waits behind another, so it is as far from a timeout as that one. */
void calls_follow(struct pending *pending, const struct pending *ahead);

/* For the step of a call that expects no message: take no further step until it is woken. Those that sleep
 * are all woken now and then, so that they keep their timeouts. Returns CALL_WAITS. */
int calls_sleep(struct calls *calls, struct pending *pending);
void calls_wake(struct calls *calls, struct pending *pending); /* NULL, or one that is awake, is harmless. */
void calls_wake_all(struct calls *calls);

void calls_cancel(struct calls *calls, struct call *call);

#endif
