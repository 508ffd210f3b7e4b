/* Implements the lists of pending calls, and their timeouts. */
#include "core/runtime/calls.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

#define SLEEP_MAX SECONDS(1) /* A sleeping call is woken at least this often. */

void calls_open(struct calls *calls, uint64_t seed, usec write_timeout)
{
	TAILQ_INIT(&calls->waiting);
	TAILQ_INIT(&calls->sleeping);
	calls->wake_all_due = NEVER;
	STAILQ_INIT(&calls->finished);
	/* Ids start far from those of earlier processes, and from wrapping to 0. */
	calls->last_id = seed >> 1;
	calls->write_timeout = write_timeout;
}

void calls_note_progress(struct env *env, struct pending *pending)
{
	pending->call->last_progress = env->now;
}

static void start_timeout(struct pending *pending, usec from)
{
	pending->timeout_start = from;
	pending->deadline = pending->timeout > NEVER - from ? NEVER : from + pending->timeout;
}

void calls_restart_timeout(struct env *env, struct pending *pending)
{
	calls_note_progress(env, pending);
	start_timeout(pending, env->now);
}

void calls_wait_behind(struct pending *pending, const struct pending *ahead)
{
	pending->call->last_progress = GREATER(pending->call->last_progress, ahead->call->last_progress);
	start_timeout(pending, GREATER(pending->timeout_start, ahead->timeout_start));
}

int calls_sleep(struct calls *calls, struct pending *pending)
{
	usec due = LESSER(pending->deadline, calls->env->now + LESSER(pending->timeout / 4, SLEEP_MAX));

	assert(!pending->asleep && !pending->finished);
	pending->asleep = true;
	TAILQ_REMOVE(&calls->waiting, pending, link);
	TAILQ_INSERT_TAIL(&calls->sleeping, pending, link);
	calls->wake_all_due = LESSER(calls->wake_all_due, due);
	return CALL_WAITS;
}

void calls_wake(struct calls *calls, struct pending *pending)
{
	if (!pending || !pending->asleep)
		return;
	pending->asleep = false;
	TAILQ_REMOVE(&calls->sleeping, pending, link);
	TAILQ_INSERT_TAIL(&calls->waiting, pending, link);
	calls->env->progress++;
}

void calls_wake_all(struct calls *calls)
{
	while (!TAILQ_EMPTY(&calls->sleeping))
		calls_wake(calls, TAILQ_FIRST(&calls->sleeping));
	calls->wake_all_due = NEVER;
}

void calls_tick(struct calls *calls)
{
	if (calls->env->now >= calls->wake_all_due)
		calls_wake_all(calls);
}

void calls_add(struct calls *calls, const struct call_type *type, void *owner, struct pending *pending,
	       struct call *call)
{
	pending->type = type;
	pending->owner = owner;
	pending->call = call;
	pending->id = ++calls->last_id;
	pending->timeout = call->timeout ? call->timeout : calls->write_timeout;
	calls_restart_timeout(calls->env, pending);
	call->pending = pending;
	TAILQ_INSERT_TAIL(&calls->waiting, pending, link);
}

void calls_finish(struct calls *calls, struct pending *pending, int result)
{
	if (pending->finished || result == CALL_WAITS)
		return;
	calls_wake(calls, pending);
	pending->finished = true;
	calls->env->progress++;
	pending->result = result;
	if (pending->type->release)
		pending->type->release(pending);
	TAILQ_REMOVE(&calls->waiting, pending, link);
	STAILQ_INSERT_TAIL(&calls->finished, pending, finished_link);
}

void calls_deliver(struct calls *calls)
{
	if (calls->delivering)
		return;
	calls->delivering = true;
	for (struct pending *first; (first = STAILQ_FIRST(&calls->finished));) {
		struct call *call = first->call;
		int result = first->result;

		STAILQ_REMOVE_HEAD(&calls->finished, finished_link);
		free(first);
		call->pending = NULL;
		call->done(call, result);
	}
	calls->delivering = false;
}

void calls_start(struct calls *calls, const struct call_type *type, void *owner, struct pending *pending,
		 struct call *call)
{
	env_read_clock(calls->env);
	calls_add(calls, type, owner, pending, call);
	calls_finish(calls, pending, calls->env->closing ? -EIO : type->step(pending));
	calls_deliver(calls);
}

static void abandon(struct calls *calls, struct pending *pending, int error)
{
	calls_finish(calls, pending, pending->type->abandon ? pending->type->abandon(pending, error) : error);
}

void calls_cancel(struct calls *calls, struct call *call)
{
	env_read_clock(calls->env);
	if (call->pending && !call->pending->finished)
		abandon(calls, call->pending, -EINTR);
	calls_deliver(calls);
}

void calls_run(struct calls *calls)
{
	struct pending *pending, *next;

	TAILQ_FOREACH_SAFE (pending, &calls->waiting, link, next) {
		calls_finish(calls, pending, pending->type->step(pending));
		if (!pending->finished && pending->deadline <= calls->env->now)
			abandon(calls, pending, pending->type->timeout_error);
	}
	calls_deliver(calls);
}

void calls_receive(struct calls *calls, peer_id from, const struct message *message)
{
	struct pending *pending;

	TAILQ_FOREACH (pending, &calls->waiting, link) {
		if (pending->id == message->call_id && pending->type->receive) {
			pending->type->receive(pending, from, message);
			return;
		}
	}
}

void calls_close(struct calls *calls)
{
	calls_wake_all(calls);
	while (!TAILQ_EMPTY(&calls->waiting))
		calls_finish(calls, TAILQ_FIRST(&calls->waiting), -EIO);
	calls_deliver(calls);
}
