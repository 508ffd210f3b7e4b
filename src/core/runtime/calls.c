#include "core/runtime/calls.h"

#include "core/peer/peer_state.h"

#include <errno.h>
#include <stdlib.h>

#define SLEEP_MAX SECONDS(1)

void calls_open(struct calls *calls, uint64_t seed, usec write_timeout)
{
	TAILQ_INIT(&calls->waiting);
	TAILQ_INIT(&calls->sleeping);
	calls->review_due = NEVER;
	STAILQ_INIT(&calls->finished);
	calls->last_number = seed >> 1; /* Far from those of earlier processes, and from wrapping to 0. */
	calls->write_timeout = write_timeout;
}

void calls_advance(struct peer *peer, struct pending *pending)
{
	pending->call->advanced = peer->now;
}

static void start_timeout(struct pending *pending, usec from)
{
	pending->prolonged = from;
	pending->deadline = pending->patience > NEVER - from ? NEVER : from + pending->patience;
}

void calls_prolong(struct peer *peer, struct pending *pending)
{
	calls_advance(peer, pending);
	start_timeout(pending, peer->now);
}

void calls_follow(struct pending *pending, const struct pending *ahead)
{
	pending->call->advanced = GREATER(pending->call->advanced, ahead->call->advanced);
	start_timeout(pending, GREATER(pending->prolonged, ahead->prolonged));
}

int calls_sleep(struct peer *peer, struct pending *pending)
{
	struct calls *calls = &peer->calls;
	usec due = LESSER(pending->deadline, peer->now + LESSER(pending->patience / 4, SLEEP_MAX));

	pending->asleep = true;
	TAILQ_REMOVE(&calls->waiting, pending, link);
	TAILQ_INSERT_TAIL(&calls->sleeping, pending, link);
	calls->review_due = LESSER(calls->review_due, due);
	return CALL_WAITS;
}

void calls_wake(struct peer *peer, struct pending *pending)
{
	if (!pending || !pending->asleep)
		return;
	pending->asleep = false;
	TAILQ_REMOVE(&peer->calls.sleeping, pending, link);
	TAILQ_INSERT_TAIL(&peer->calls.waiting, pending, link);
	peer->progress++;
}

void calls_wake_all(struct peer *peer)
{
	while (!TAILQ_EMPTY(&peer->calls.sleeping))
		calls_wake(peer, TAILQ_FIRST(&peer->calls.sleeping));
	peer->calls.review_due = NEVER;
}

void calls_tick(struct peer *peer)
{
	if (peer->now >= peer->calls.review_due)
		calls_wake_all(peer);
}

void calls_add(struct peer *peer, const struct call_type *type, struct pending *pending, struct call *call)
{
	pending->type = type;
	pending->call = call;
	pending->id = ++peer->calls.last_number;
	pending->patience = call->timeout ? call->timeout : peer->calls.write_timeout;
	calls_prolong(peer, pending);
	call->pending = pending;
	TAILQ_INSERT_TAIL(&peer->calls.waiting, pending, link);
}

void calls_finish(struct peer *peer, struct pending *pending, int result)
{
	if (pending->finished || result == CALL_WAITS)
		return;
	calls_wake(peer, pending);
	pending->finished = true;
	peer->progress++;
	pending->result = result;
	if (pending->type->release)
		pending->type->release(peer, pending);
	TAILQ_REMOVE(&peer->calls.waiting, pending, link);
	STAILQ_INSERT_TAIL(&peer->calls.finished, pending, finished_link);
}

void calls_deliver(struct peer *peer)
{
	struct calls *calls = &peer->calls;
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

void calls_start(struct peer *peer, const struct call_type *type, struct pending *pending, struct call *call)
{
	peer_read_clock(peer);
	calls_add(peer, type, pending, call);
	calls_finish(peer, pending, peer->closing ? -EIO : type->step(peer, pending));
	calls_deliver(peer);
}

static void abandon(struct peer *peer, struct pending *pending, int error)
{
	calls_finish(peer, pending,
		     pending->type->abandon ? pending->type->abandon(peer, pending, error) : error);
}

void peer_cancel(struct peer *peer, struct call *call)
{
	peer_read_clock(peer);
	if (call->pending && !call->pending->finished)
		abandon(peer, call->pending, -EINTR);
	calls_deliver(peer);
}

void calls_run(struct peer *peer)
{
	struct pending *pending, *next;

	TAILQ_FOREACH_SAFE (pending, &peer->calls.waiting, link, next) {
		calls_finish(peer, pending, pending->type->step(peer, pending));
		if (!pending->finished && pending->deadline <= peer->now)
			abandon(peer, pending, pending->type->timeout_error);
	}
	calls_deliver(peer);
}

void calls_receive(struct peer *peer, peer_id from, const struct message *message)
{
	struct pending *pending;

	TAILQ_FOREACH (pending, &peer->calls.waiting, link) {
		if (pending->id == message->call_id && pending->type->receive) {
			pending->type->receive(peer, pending, from, message);
			return;
		}
	}
}

void calls_close(struct peer *peer)
{
	calls_wake_all(peer);
	while (!TAILQ_EMPTY(&peer->calls.waiting))
		calls_finish(peer, TAILQ_FIRST(&peer->calls.waiting), -EIO);
	calls_deliver(peer);
}
