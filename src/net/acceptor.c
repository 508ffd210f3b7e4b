#include "net/acceptor.h"

#include <errno.h>
#include <event2/event.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

#define CONNECT_TIME SECONDS(2)        /* After this a newer try does better than TCP's backoff. */
#define ANSWER_TIME MILLISECONDS(2500) /* The round trips of a greeting, at 600 ms each. */
#define GREETING_TIME SECONDS(8)       /* The same on a loaded machine, with some packets lost. */
#define ADMISSION_TIME SECONDS(10)     /* For the council to decide. */
#define WELCOME_TIME SECONDS(30)       /* To send the largest view on a slow link. */
#define VISITORS_MAX 256               /* Unfinished connections from outside. */
#define VISITORS_LEAST 2               /* Still let in while descriptors are short. */
#define SOURCES 1024                   /* The visitors' addresses are hashed to these. */
#define SOURCE_PACE MILLISECONDS(10)   /* Between its connections: ten handshakes' time or more. */
#define SOURCE_BURST 300               /* Connections ahead of that pace, as from a fleet behind one NAT. */
#define SHORTAGE_GAP SECONDS(60)       /* Between two warnings of it. */
#define ADMISSIONS_MAX 32              /* Join requests before the council at once. */
#define ACCEPTS_PER_TURN 16            /* So that a flood cannot starve the links. */

enum stage {
	STAGE_GREETING,
	STAGE_AWAITING_ACCEPT,
	STAGE_ADMITTING,
	STAGE_ANSWERED, /* The other side closes, once it has read our last word. */
};

struct greeting {
	struct channel_owner owner;
	struct lobby *lobby;
	struct channel *channel;
	TAILQ_ENTRY(greeting) next;
	enum stage stage;
	usec started, deadline;
	bool dialled;
	union endpoint endpoint; /* If dialled. */
	struct source *source;   /* If not. */
	peer_id other;           /* For a visitor, 0 until its hello. */
	struct memo hello;       /* Or the join, once it has come. */
	struct call admission;
};

struct source {
	unsigned visitors;
	usec paid_until; /* When its connections so far would have come at the pace allowed. */
};

struct lobby {
	struct switchboard *board;
	struct peer *peer;
	struct world *world;
	struct lobby_host *host;
	struct event *listening; /* NULL with no open port. */
	uint64_t nonce;
	TAILQ_HEAD(, greeting) greetings; /* Oldest first. */
	unsigned visitors, admissions;
	unsigned seats, seats_max; /* For visitors. Fewer after descriptors have run out. */
	struct source sources[SOURCES];
	uint64_t source_salt;
	usec next_warning;
};

static usec now_of(const struct lobby *lobby)
{
	return lobby->world->now(lobby->world);
}

static void end(struct greeting *greeting)
{
	struct lobby *lobby = greeting->lobby;

	if (greeting->stage == STAGE_ADMITTING)
		peer_cancel(lobby->peer, &greeting->admission);
	channel_close(greeting->channel);
	lobby->visitors -= !greeting->dialled;
	if (greeting->source)
		greeting->source->visitors--;
	TAILQ_REMOVE(&lobby->greetings, greeting, next);
	free(greeting);
}

static void refuse(struct greeting *greeting, enum refusal refusal)
{
	memo_refuse(greeting->channel, refusal);
	greeting->stage = STAGE_ANSWERED;
}

static void say_hello(struct greeting *greeting)
{
	struct lobby *lobby = greeting->lobby;
	struct memo hello = memo_opening(MEMO_HELLO, peer_view(lobby->peer)->volume.id);

	hello.oldest = GREATER(hello.oldest, peer_view(lobby->peer)->level);
	hello.nonce = lobby->nonce;
	hello.doubts = lobby->host->doubts(lobby->host, greeting->other);
	memo_send(greeting->channel, &hello);
}

static void hand_over(struct greeting *greeting)
{
	struct lobby_host *host = greeting->lobby->host;

	host->linked(host, greeting->other, &greeting->hello, greeting->channel);
	greeting->channel = NULL;
	end(greeting);
}

/* Only the peer with the lower id chooses among crossed dials, so the two never keep different ones. */
static bool decides(const struct greeting *greeting)
{
	return peer_self(greeting->lobby->peer) < greeting->other;
}

static enum refusal vet(struct greeting *greeting)
{
	struct lobby *lobby = greeting->lobby;
	const struct member *member = view_member(peer_view(lobby->peer), greeting->other);

	if (!member || greeting->other == peer_self(lobby->peer))
		return REFUSAL_STRANGER;
	if (member->state == MEMBER_REMOVED)
		return REFUSAL_REMOVED;
	if (greeting->hello.newest < peer_view(lobby->peer)->level)
		return REFUSAL_VERSION;
	enum refusal refusal = lobby->host->vet(lobby->host, greeting->other, &greeting->hello);

	return refusal == REFUSAL_LINKED && !decides(greeting) ? REFUSAL_NONE : refusal;
}

static void on_hello(struct greeting *greeting, const struct memo *hello)
{
	const struct view *view = peer_view(greeting->lobby->peer);
	struct lobby_host *host = greeting->lobby->host;
	enum refusal refusal = memo_mismatch(hello, view->volume.id);

	greeting->other = view_find_key(view, channel_key(greeting->channel));
	greeting->hello = *hello;
	if (!refusal)
		refusal = vet(greeting);
	if (refusal) {
		/* It may be one that this peer cannot dial, and so would never hear this from. */
		if (refusal == REFUSAL_VERSION && greeting->other)
			host->refused(host, greeting->other, refusal);
		refuse(greeting, refusal);
		return;
	}
	if (!greeting->dialled)
		say_hello(greeting);
	greeting->stage = STAGE_AWAITING_ACCEPT;
	if (decides(greeting)) {
		memo_send(greeting->channel, &(struct memo){.kind = MEMO_ACCEPT});
		hand_over(greeting);
	}
}

static void on_accept(struct greeting *greeting)
{
	enum refusal refusal = vet(greeting);

	if (refusal)
		refuse(greeting, refusal);
	else
		hand_over(greeting);
}

static void on_admission(struct call *call, int result)
{
	struct greeting *greeting = CONTAINER_OF(call, struct greeting, admission);
	struct lobby *lobby = greeting->lobby;

	lobby->admissions--;
	greeting->stage = STAGE_ANSWERED;
	greeting->deadline = now_of(lobby) + (result < 0 ? GREETING_TIME : WELCOME_TIME);
	if (result == 0 && greeting->hello.newest < peer_view(lobby->peer)->level)
		result = -EPROTONOSUPPORT; /* The level has risen meanwhile. */
	if (result < 0) {
		refuse(greeting, refusal_of_error(result));
		return;
	}
	struct buffer *view = view_encode(peer_view(lobby->peer));

	memo_send(greeting->channel, &(struct memo){.kind = MEMO_WELCOME, .view = buffer_slice(view)});
	buffer_unref(view);
}

static void on_join(struct greeting *greeting, const struct memo *join)
{
	struct lobby *lobby = greeting->lobby;
	enum refusal refusal = memo_mismatch(join, peer_view(lobby->peer)->volume.id);
	uint8_t digest[DIGEST_SIZE];

	greeting->hello = *join;
	if (!refusal && join->newest < peer_view(lobby->peer)->level)
		refusal = REFUSAL_VERSION;
	if (!refusal && memcmp(join->profile.key, channel_key(greeting->channel), KEY_SIZE) != 0)
		refusal = REFUSAL_STRANGER;
	if (!refusal && lobby->admissions == ADMISSIONS_MAX)
		refusal = REFUSAL_BUSY;
	if (refusal) {
		refuse(greeting, refusal);
		return;
	}
	digest_of(slice_of(join->secret, SECRET_SIZE), digest);
	lobby->admissions++;
	greeting->stage = STAGE_ADMITTING;
	greeting->deadline = NEVER;
	greeting->admission = (struct call){.done = on_admission, .timeout = ADMISSION_TIME};
	peer_admit(lobby->peer, digest, &join->profile, &greeting->admission);
}

static void on_received(struct channel_owner *owner, unsigned lane, struct buffer *message)
{
	struct greeting *greeting = CONTAINER_OF(owner, struct greeting, owner);
	struct lobby_host *host = greeting->lobby->host;
	enum stage stage = greeting->stage;
	struct memo memo;

	(void)lane;
	if (!memo_decode(message, &memo)) {
		end(greeting);
	} else if (memo.kind == MEMO_HELLO && stage == STAGE_GREETING) {
		on_hello(greeting, &memo);
	} else if (memo.kind == MEMO_ACCEPT && stage == STAGE_AWAITING_ACCEPT) {
		on_accept(greeting);
	} else if (memo.kind == MEMO_JOIN && stage == STAGE_GREETING && !greeting->dialled) {
		on_join(greeting, &memo);
	} else {
		if (memo.kind == MEMO_REFUSAL && greeting->other && stage != STAGE_ANSWERED)
			host->refused(host, greeting->other, memo.refusal);
		/* An accept can cross our refusal, which must still get out. */
		channel_push(greeting->channel);
		end(greeting);
	}
}

static void on_opened(struct channel_owner *owner)
{
	struct greeting *greeting = CONTAINER_OF(owner, struct greeting, owner);

	if (!greeting->dialled)
		return;
	if (view_find_key(peer_view(greeting->lobby->peer), channel_key(greeting->channel)) ==
	    greeting->other)
		say_hello(greeting);
	else
		end(greeting);
}

static void on_broken(struct channel_owner *owner, int error)
{
	(void)error;
	end(CONTAINER_OF(owner, struct greeting, owner));
}

static struct greeting *begin(struct lobby *lobby, bool dialled)
{
	struct greeting *greeting = allocate(sizeof(*greeting));

	greeting->owner =
		(struct channel_owner){.opened = on_opened, .received = on_received, .broken = on_broken};
	greeting->lobby = lobby;
	greeting->dialled = dialled;
	greeting->started = now_of(lobby);
	greeting->deadline = greeting->started + GREETING_TIME;
	lobby->visitors += !dialled;
	TAILQ_INSERT_TAIL(&lobby->greetings, greeting, next);
	return greeting;
}

/* Close a visitor from the source that has the most, so that a flood crowds out only itself: the oldest that
 * has said nothing though it has had the time, or else the oldest that the council is not hearing. */
static bool evict(struct lobby *lobby)
{
	struct greeting *greeting, *victim = NULL;
	unsigned worst = 0, older = 0;

	TAILQ_FOREACH (greeting, &lobby->greetings, next) {
		// NOLINTNEXTLINE(clang-analyzer-unix.Malloc): it cannot see TAILQ_REMOVE change the head.
		if (greeting->dialled || greeting->stage == STAGE_ADMITTING)
			continue;
		bool mute = older++ < lobby->visitors / 2 && channel_received(greeting->channel) == 0;
		unsigned blame = 2 * greeting->source->visitors + mute;

		if (blame > worst) {
			worst = blame;
			victim = greeting;
		}
	}
	if (victim)
		end(victim);
	return victim;
}

static bool is_shortage(int cause)
{
	return cause == EMFILE || cause == ENFILE || cause == ENOBUFS || cause == ENOMEM;
}

/* Leave half of the visitors' descriptors to the store and the links. Each sweep gives a seat back. */
static void make_room(struct lobby *lobby, int cause)
{
	char line[128];

	lobby->seats = GREATER(lobby->visitors / 2, VISITORS_LEAST);
	while (lobby->visitors > lobby->seats && evict(lobby))
		continue;
	if (now_of(lobby) < lobby->next_warning)
		return;
	lobby->next_warning = now_of(lobby) + SHORTAGE_GAP;
	snprintf(line, sizeof(line), "new connections have to wait: %s", strerror(cause));
	lobby->world->log(lobby->world, SEVERITY_WARNING, line);
}

/* An IPv6 host may use any address of its /64. */
static struct source *source_of(struct lobby *lobby, const union endpoint *from)
{
	const uint8_t *v6 = from->v6.sin6_addr.s6_addr;
	uint64_t address = from->v4.sin_addr.s_addr;

	if (from->any.sa_family == AF_INET6)
		memcpy(&address, IN6_IS_ADDR_V4MAPPED(&from->v6.sin6_addr) ? v6 + 8 : v6, sizeof(address));
	return &lobby->sources[address * (lobby->source_salt | 1) / (UINT64_MAX / SOURCES + 1)];
}

static void seat(struct lobby *lobby, int fd, const union endpoint *from)
{
	struct source *source = source_of(lobby, from);
	usec now = now_of(lobby);

	if (source->paid_until > now + SOURCE_BURST * SOURCE_PACE) {
		close(fd);
		return;
	}
	source->paid_until = GREATER(source->paid_until, now) + SOURCE_PACE;
	if (lobby->visitors >= lobby->seats)
		evict(lobby);
	struct greeting *greeting = begin(lobby, false);

	greeting->source = source;
	source->visitors++;
	greeting->channel = channel_accept(lobby->board, fd, &greeting->owner);
}

static void on_connection(int listener, short what, void *argument)
{
	struct lobby *lobby = argument;

	(void)what;
	for (unsigned i = 0; i < ACCEPTS_PER_TURN; i++) {
		union endpoint from = {.v6 = {0}};
		unsigned before = lobby->visitors;
		int fd = accept4(listener, &from.any, &(socklen_t){sizeof(from)},
				 SOCK_NONBLOCK | SOCK_CLOEXEC);

		if (fd >= 0) {
			seat(lobby, fd, &from);
			continue;
		}
		if (!is_shortage(errno))
			return;
		make_room(lobby, errno);
		/* The socket stays readable, so with nothing to give up, rest until the next sweep. */
		if (lobby->visitors == before && (i > 0 || !evict(lobby)))
			event_del(lobby->listening);
		return;
	}
}

struct lobby *lobby_new(struct event_base *base, struct switchboard *board, int listener, struct peer *peer,
			struct world *world, struct lobby_host *host)
{
	struct lobby *lobby = allocate(sizeof(*lobby));
	struct rlimit files = {0};

	*lobby = (struct lobby){.board = board, .peer = peer, .world = world, .host = host};
	TAILQ_INIT(&lobby->greetings);
	random_bytes(&lobby->nonce, sizeof(lobby->nonce));
	random_bytes(&lobby->source_salt, sizeof(lobby->source_salt));
	/* Strangers must leave most descriptors to the store and the links. */
	getrlimit(RLIMIT_NOFILE, &files);
	lobby->seats = lobby->seats_max = (unsigned)LESSER(files.rlim_cur / 4, VISITORS_MAX);
	if (listener < 0)
		return lobby;
	lobby->listening = event_new(base, listener, EV_READ | EV_PERSIST, on_connection, lobby);
	if (!lobby->listening)
		abort();
	event_add(lobby->listening, NULL);
	return lobby;
}

void lobby_free(struct lobby *lobby)
{
	struct greeting *greeting, *following;

	TAILQ_FOREACH_SAFE (greeting, &lobby->greetings, next, following)
		end(greeting);
	if (lobby->listening)
		event_free(lobby->listening);
	free(lobby);
}

void lobby_dial(struct lobby *lobby, peer_id other, const union endpoint *endpoint)
{
	usec now = now_of(lobby);
	struct greeting *greeting;

	TAILQ_FOREACH (greeting, &lobby->greetings, next)
		if (greeting->dialled && greeting->other == other && channel_connected(greeting->channel) &&
		    endpoint_equal(&greeting->endpoint, endpoint) && now - greeting->started < ANSWER_TIME)
			return;
	greeting = begin(lobby, true);
	greeting->other = other;
	greeting->endpoint = *endpoint;
	int error = channel_dial(lobby->board, endpoint, &greeting->owner, &greeting->channel);

	if (error < 0)
		end(greeting);
	if (is_shortage(-error))
		make_room(lobby, -error);
}

void lobby_sweep(struct lobby *lobby, usec now)
{
	struct greeting *greeting, *following;

	TAILQ_FOREACH_SAFE (greeting, &lobby->greetings, next, following)
		if (now >= greeting->deadline ||
		    (!channel_connected(greeting->channel) && now - greeting->started >= CONNECT_TIME))
			end(greeting);
	lobby->seats = LESSER(lobby->seats + 1, lobby->seats_max);
	if (lobby->listening)
		event_add(lobby->listening, NULL);
}
