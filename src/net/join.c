#include "copse/net/join.h"

#include "net/handshake.h"
#include "net/resolver.h"

#include <errno.h>
#include <event2/event.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define REACH_TIME SECONDS(10)  /* To find a member. */
#define ANSWER_TIME SECONDS(45) /* For it to ask the council and send the view. */
#define RETRY_FIRST MILLISECONDS(50)
#define RETRY_MAX MILLISECONDS(500)
#define POLL_US 20000 /* Lookups of names and retries wake nobody. */
#define ATTEMPTS_MAX (CONTACTS_MAX * ENDPOINTS_MAX)

/* Every endpoint is dialled at once, and those that prove their key are asked one at a time. */
struct attempt {
	struct channel_owner owner;
	struct search *search;
	const struct contact *contact;
	union endpoint endpoint;
	struct channel *channel; /* NULL once it has failed. */
	bool proved;
	usec retry_at, backoff; /* NEVER unless it waits to be dialled again. */
};

struct search {
	struct join *join;
	struct switchboard *board;
	struct resolver resolvers[CONTACTS_MAX];
	struct attempt attempts[ATTEMPTS_MAX];
	unsigned attempt_count;
	struct attempt *asking;
	struct world *world;
	usec deadline, last_retry;
	int result;
	bool answered; /* The result is from a member, which counts for more than a connection's error. */
	bool over;
};

/* A crowded member closes connections or says that it is busy. Asking twice is harmless, since the council
 * admits a key once. */
static void plan_retry(struct attempt *attempt, int error)
{
	struct search *search = attempt->search;
	bool transient = error == -ECONNRESET || error == -EPIPE || error == -EBUSY;

	attempt->backoff = LESSER(GREATER(2 * attempt->backoff, RETRY_FIRST), RETRY_MAX);
	usec at = search->world->now(search->world) + attempt->backoff;

	attempt->retry_at = transient && at < search->last_retry ? at : NEVER;
}

static void give_up(struct attempt *attempt, int error, bool answered)
{
	struct search *search = attempt->search;

	if (answered || (!search->answered && search->result != -EACCES)) {
		search->result = error;
		search->answered = answered;
		endpoint_format(&attempt->endpoint, search->join->through);
	}
	if (search->asking == attempt)
		search->asking = NULL;
	channel_close(attempt->channel);
	attempt->channel = NULL;
	plan_retry(attempt, error);
}

static void dial(struct attempt *attempt)
{
	int error =
		channel_dial(attempt->search->board, &attempt->endpoint, &attempt->owner, &attempt->channel);

	attempt->proved = false;
	attempt->retry_at = NEVER;
	if (error < 0)
		give_up(attempt, error, false);
}

static void on_opened(struct channel_owner *owner)
{
	struct attempt *attempt = CONTAINER_OF(owner, struct attempt, owner);

	attempt->proved = contact_has_key(attempt->contact, channel_key(attempt->channel));
	if (attempt->proved)
		channel_trust(attempt->channel, owner);
	else
		give_up(attempt, -EACCES, false);
}

static void on_broken(struct channel_owner *owner, int error)
{
	struct attempt *attempt = CONTAINER_OF(owner, struct attempt, owner);
	bool asked = attempt->search->asking == attempt;

	attempt->search->join->undecided |= asked;
	give_up(attempt, error, asked);
}

static void on_received(struct channel_owner *owner, unsigned lane, struct buffer *message)
{
	struct attempt *attempt = CONTAINER_OF(owner, struct attempt, owner);
	struct search *search = attempt->search;
	struct memo memo;

	if (search->asking != attempt || lane != LANE_MEMO || !memo_decode(message, &memo) ||
	    (memo.kind != MEMO_WELCOME && memo.kind != MEMO_REFUSAL)) {
		on_broken(owner, -EPROTO);
		return;
	}
	int result = memo.kind == MEMO_WELCOME ? 0 : error_of_refusal(memo.refusal);

	if (result == 0) {
		search->join->view = buffer_new(memo.view.size);
		memcpy(search->join->view->data, memo.view.data, memo.view.size);
	}
	search->join->undecided |= result == -ETIMEDOUT;
	/* Another member may do better with these; any other answer is the council's. */
	search->over = result != -ETIMEDOUT && result != -EBUSY && result != -EPROTONOSUPPORT;
	give_up(attempt, result, true);
}

static void try_endpoint(struct search *search, const struct contact *contact, const union endpoint *endpoint)
{
	for (unsigned i = 0; i < search->attempt_count; i++)
		if (search->attempts[i].contact == contact &&
		    endpoint_equal(&search->attempts[i].endpoint, endpoint))
			return;
	if (search->attempt_count == ATTEMPTS_MAX)
		return;
	struct attempt *attempt = &search->attempts[search->attempt_count++];

	*attempt =
		(struct attempt){.owner = {.opened = on_opened, .received = on_received, .broken = on_broken},
				 .search = search,
				 .contact = contact,
				 .endpoint = *endpoint};
	dial(attempt);
}

static void ask(struct search *search, struct attempt *attempt, usec now)
{
	const struct join *join = search->join;
	struct memo request = memo_opening(MEMO_JOIN, join->token->volume);

	memcpy(request.secret, join->token->secret, SECRET_SIZE);
	request.profile = *join->profile;
	memo_send(attempt->channel, &request);
	search->asking = attempt;
	search->deadline = now + ANSWER_TIME;
}

/* Returns whether anything is still worth waiting for. */
static bool advance(struct search *search, usec now)
{
	const struct token *token = search->join->token;
	struct endpoints endpoints;
	bool hope = false;

	for (uint32_t i = 0; i < token->contact_count; i++) {
		resolver_get(&search->resolvers[i], token->contacts[i].addresses, now, &endpoints);
		search->resolvers[i].next_lookup = NEVER;
		if (search->resolvers[i].lookup)
			hope = true;
		for (unsigned j = 0; j < endpoints.count; j++)
			try_endpoint(search, &token->contacts[i], &endpoints.at[j]);
	}
	for (unsigned i = 0; i < search->attempt_count; i++)
		if (now >= search->attempts[i].retry_at)
			dial(&search->attempts[i]);
	for (unsigned i = 0; i < search->attempt_count && !search->asking; i++)
		if (search->attempts[i].channel && search->attempts[i].proved)
			ask(search, &search->attempts[i], now);
	switchboard_flush(search->board);
	for (unsigned i = 0; i < search->attempt_count; i++)
		if (search->attempts[i].channel || search->attempts[i].retry_at != NEVER)
			hope = true;
	return hope && now < search->deadline;
}

static void on_poll(int fd, short what, void *argument)
{
	(void)fd, (void)what, (void)argument;
}

int join_volume(struct join *join, struct event_base *base, struct world *world)
{
	struct search *search = allocate(sizeof(*search));
	struct event *poll = event_new(base, -1, EV_PERSIST, on_poll, NULL);

	if (!poll)
		abort();
	search->join = join;
	search->board = switchboard_new(base, join->identity);
	search->world = world;
	search->deadline = search->last_retry = world->now(world) + REACH_TIME;
	search->result = -ENXIO;
	snprintf(join->through, sizeof(join->through), "%.*s", HOST_MAX, join->token->contacts[0].addresses);
	event_add(poll, &(struct timeval){.tv_usec = POLL_US});
	while (!search->over && !*join->abandoned && advance(search, world->now(world)))
		event_base_loop(base, EVLOOP_ONCE);

	for (unsigned i = 0; i < search->attempt_count; i++) {
		if (search->attempts[i].channel && !search->over)
			on_broken(&search->attempts[i].owner, -EHOSTDOWN);
		channel_close(search->attempts[i].channel);
	}
	int result = !search->over && *join->abandoned ? -EINTR : search->result;

	for (unsigned i = 0; i < CONTACTS_MAX; i++)
		resolver_clear(&search->resolvers[i]);
	switchboard_free(search->board);
	event_free(poll);
	free(search);
	return result;
}
