/* Dials the members that a token names, and asks them in turn to admit this peer. */
#include "copse/net/join.h"

#include "net/handshake.h"
#include "net/resolver.h"

#include <errno.h>
#include <event2/event.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define REACH_TIME SECONDS(10)  /* Time to reach a member. */
#define ANSWER_TIME SECONDS(45) /* Time for the member to ask the council and send the view. */
#define RETRY_FIRST MILLISECONDS(50)
#define RETRY_MAX MILLISECONDS(500)
#define POLL_US 20000 /* The loop polls, since name lookups and retries raise no event. */
#define ATTEMPTS_MAX (CONTACTS_MAX * ENDPOINTS_MAX)

/* A connection to one endpoint. All are dialled at once, and those that prove their key are asked one at a
 * time. */
struct attempt {
	struct channel_owner owner;
	struct join_state *state;
	const struct token_contact *contact;
	union endpoint endpoint;
	struct channel *channel; /* NULL once the attempt has ended. */
	bool proved;
	usec retry_at, backoff; /* `retry_at` is NEVER unless a retry is planned. */
};

struct join_state {
	struct join *join;
	struct channel_group *group;
	struct resolver resolvers[CONTACTS_MAX];
	struct attempt attempts[ATTEMPTS_MAX];
	unsigned attempt_count;
	struct attempt *asking;
	struct world *world;
	usec deadline, last_retry;
	int result;
	bool answered; /* `result` came from a member, and so outranks a connection's error. */
	bool done;
};

/* An overloaded member closes connections or answers that it is busy, so retry those errors. Asking twice is
 * harmless, since the council admits a key once. */
static void plan_retry(struct attempt *attempt, int error)
{
	struct join_state *state = attempt->state;
	bool transient = error == -ECONNRESET || error == -EPIPE || error == -EBUSY;

	attempt->backoff = LESSER(GREATER(2 * attempt->backoff, RETRY_FIRST), RETRY_MAX);
	usec at = state->world->now(state->world) + attempt->backoff;

	attempt->retry_at = transient && at < state->last_retry ? at : NEVER;
}

static void end_attempt(struct attempt *attempt, int error, bool answered)
{
	struct join_state *state = attempt->state;

	if (answered || (!state->answered && state->result != -EACCES)) {
		state->result = error;
		state->answered = answered;
		endpoint_format(&attempt->endpoint, state->join->through);
	}
	if (state->asking == attempt)
		state->asking = NULL;
	channel_close(attempt->channel);
	attempt->channel = NULL;
	plan_retry(attempt, error);
}

static void dial(struct attempt *attempt)
{
	int error =
		channel_dial(attempt->state->group, &attempt->endpoint, &attempt->owner, &attempt->channel);

	attempt->proved = false;
	attempt->retry_at = NEVER;
	if (error < 0)
		end_attempt(attempt, error, false);
}

static void on_opened(struct channel_owner *owner)
{
	struct attempt *attempt = CONTAINER_OF(owner, struct attempt, owner);

	attempt->proved = token_contact_has_key(attempt->contact, channel_key(attempt->channel));
	if (attempt->proved)
		channel_trust(attempt->channel, owner);
	else
		end_attempt(attempt, -EACCES, false);
}

static void on_broken(struct channel_owner *owner, int error)
{
	struct attempt *attempt = CONTAINER_OF(owner, struct attempt, owner);
	bool asked = attempt->state->asking == attempt;

	attempt->state->join->undecided |= asked;
	end_attempt(attempt, error, asked);
}

static void on_received(struct channel_owner *owner, unsigned lane, struct buffer *message)
{
	struct attempt *attempt = CONTAINER_OF(owner, struct attempt, owner);
	struct join_state *state = attempt->state;
	struct handshake_message handshake;

	if (state->asking != attempt || lane != LANE_HANDSHAKE || !handshake_decode(message, &handshake) ||
	    (handshake.kind != HANDSHAKE_WELCOME && handshake.kind != HANDSHAKE_REFUSAL)) {
		on_broken(owner, -EPROTO);
		return;
	}
	int result = handshake.kind == HANDSHAKE_WELCOME ? 0 : error_of_refusal(handshake.refusal);

	if (result == 0) {
		state->join->view = buffer_new(handshake.view.size);
		memcpy(state->join->view->data, handshake.view.data, handshake.view.size);
	}
	state->join->undecided |= result == -ETIMEDOUT;
	/* Another member may succeed after one of these errors. Any other answer is the council's, and is
	 * final. */
	state->done = result != -ETIMEDOUT && result != -EBUSY && result != -EPROTONOSUPPORT;
	end_attempt(attempt, result, true);
}

static void try_endpoint(struct join_state *state, const struct token_contact *contact,
			 const union endpoint *endpoint)
{
	for (unsigned i = 0; i < state->attempt_count; i++)
		if (state->attempts[i].contact == contact &&
		    endpoint_equal(&state->attempts[i].endpoint, endpoint))
			return;
	if (state->attempt_count == ATTEMPTS_MAX)
		return;
	struct attempt *attempt = &state->attempts[state->attempt_count++];

	*attempt =
		(struct attempt){.owner = {.opened = on_opened, .received = on_received, .broken = on_broken},
				 .state = state,
				 .contact = contact,
				 .endpoint = *endpoint};
	dial(attempt);
}

static void send_join(struct join_state *state, struct attempt *attempt, usec now)
{
	const struct join *join = state->join;
	struct handshake_message request = handshake_opening(HANDSHAKE_JOIN, join->token->volume);

	memcpy(request.secret, join->token->secret, SECRET_SIZE);
	request.profile = *join->profile;
	handshake_send(attempt->channel, &request);
	state->asking = attempt;
	state->deadline = now + ANSWER_TIME;
}

/* Returns whether anything is still worth waiting for. */
static bool advance(struct join_state *state, usec now)
{
	const struct token *token = state->join->token;
	struct endpoints endpoints;
	bool waiting = false;

	for (uint32_t i = 0; i < token->contact_count; i++) {
		resolver_get(&state->resolvers[i], token->contacts[i].addresses, now, &endpoints);
		state->resolvers[i].next_lookup = NEVER;
		if (state->resolvers[i].lookup)
			waiting = true;
		for (unsigned j = 0; j < endpoints.count; j++)
			try_endpoint(state, &token->contacts[i], &endpoints.at[j]);
	}
	for (unsigned i = 0; i < state->attempt_count; i++)
		if (now >= state->attempts[i].retry_at)
			dial(&state->attempts[i]);
	for (unsigned i = 0; i < state->attempt_count && !state->asking; i++)
		if (state->attempts[i].channel && state->attempts[i].proved)
			send_join(state, &state->attempts[i], now);
	channel_group_flush(state->group);
	for (unsigned i = 0; i < state->attempt_count; i++)
		if (state->attempts[i].channel || state->attempts[i].retry_at != NEVER)
			waiting = true;
	return waiting && now < state->deadline;
}

static void on_poll(int fd, short what, void *argument)
{
	(void)fd, (void)what, (void)argument;
}

int join_volume(struct join *join, struct event_base *base, struct world *world)
{
	struct join_state *state = allocate(sizeof(*state));
	struct event *poll = event_new(base, -1, EV_PERSIST, on_poll, NULL);

	if (!poll)
		abort();
	state->join = join;
	state->group = channel_group_new(base, join->identity);
	state->world = world;
	state->deadline = state->last_retry = world->now(world) + REACH_TIME;
	state->result = -ENXIO;
	snprintf(join->through, sizeof(join->through), "%.*s", HOST_MAX, join->token->contacts[0].addresses);
	event_add(poll, &(struct timeval){.tv_usec = POLL_US});
	while (!state->done && !*join->abandoned && advance(state, world->now(world)))
		event_base_loop(base, EVLOOP_ONCE);

	for (unsigned i = 0; i < state->attempt_count; i++) {
		if (state->attempts[i].channel && !state->done)
			on_broken(&state->attempts[i].owner, -EHOSTDOWN);
		channel_close(state->attempts[i].channel);
	}
	int result = !state->done && *join->abandoned ? -EINTR : state->result;

	for (unsigned i = 0; i < CONTACTS_MAX; i++)
		resolver_clear(&state->resolvers[i]);
	channel_group_free(state->group);
	event_free(poll);
	free(state);
	return result;
}
