/* Takes new connections through the handshake, and limits how many inbound ones there are. */
#include "net/acceptor.h"

#include <errno.h>
#include <event2/event.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <unistd.h>

/* Give up a TCP connect after this long, since a new attempt is then faster than TCP's backoff. */
#define CONNECT_TIME SECONDS(2)
/* The round trips of a handshake take this long, at 600 ms each. */
#define ANSWER_TIME MILLISECONDS(2500)
/* A handshake may take this long, which allows for a loaded machine and some lost packets. */
#define HANDSHAKE_TIME SECONDS(8)
/* The council has this long to decide on a join. */
#define ADMISSION_TIME SECONDS(10)
/* Sending the largest view on a slow link may take this long. */
#define WELCOME_TIME SECONDS(30)
/* The most inbound connections that are not links yet. */
#define INBOUND_MAX 256
/* This many inbound connections are allowed even while descriptors are short. */
#define INBOUND_MIN 2
/* The addresses of inbound connections are hashed to this many buckets. */
#define SOURCES 1024
/* One source may connect this often. A TLS handshake takes a tenth of that or less. */
#define SOURCE_INTERVAL MILLISECONDS(10)
/* A source may run this many connections ahead of that rate, as a fleet behind one NAT does. */
#define SOURCE_BURST 300
/* A shortage of descriptors or memory is logged at most this often. */
#define WARNING_INTERVAL SECONDS(60)
/* The most join requests that may wait for the council at once. */
#define ADMISSIONS_MAX 32
/* One turn of the loop accepts at most this many connections, so that a flood cannot starve the links. */
#define ACCEPTS_PER_TURN 16

enum connection_state {
	CONNECTION_AWAITING_HELLO,
	CONNECTION_AWAITING_ACCEPT,
	CONNECTION_ADMITTING,
	CONNECTION_ANSWERED, /* The other side closes once it has read our last message. */
};

struct pending_connection {
	struct channel_owner owner;
	struct acceptor *acceptor;
	struct channel *channel;
	TAILQ_ENTRY(pending_connection) next;
	enum connection_state state;
	usec started, deadline;
	bool dialled;
	union endpoint endpoint;        /* Set if this side dialled. */
	struct source_bucket *source;   /* Set if the connection is inbound. */
	peer_id other;                  /* On an inbound connection, 0 until its hello. */
	struct handshake_message hello; /* The other side's hello or join, once it has come. */
	struct call admission;
};

struct source_bucket {
	unsigned inbound;
	usec paced_until; /* When its connections so far would all have arrived at the allowed rate. */
};

struct acceptor {
	struct channel_group *group;
	struct peer *peer;
	struct world *world;
	struct acceptor_callbacks *callbacks;
	struct event *listening; /* NULL if no port is open. */
	uint64_t nonce;
	TAILQ_HEAD(, pending_connection) connections; /* Oldest first. */
	unsigned inbound, admissions;
	unsigned inbound_limit, inbound_limit_max; /* The limit is lowered when descriptors run out. */
	struct source_bucket sources[SOURCES];
	uint64_t source_salt;
	usec next_warning;
};

static usec now_of(const struct acceptor *acceptor)
{
	return acceptor->world->now(acceptor->world);
}

static void remove_connection(struct pending_connection *connection)
{
	struct acceptor *acceptor = connection->acceptor;

	if (connection->state == CONNECTION_ADMITTING)
		peer_cancel(acceptor->peer, &connection->admission);
	channel_close(connection->channel);
	acceptor->inbound -= !connection->dialled;
	if (connection->source)
		connection->source->inbound--;
	TAILQ_REMOVE(&acceptor->connections, connection, next);
	free(connection);
}

static void refuse(struct pending_connection *connection, enum handshake_refusal refusal)
{
	handshake_refuse(connection->channel, refusal);
	connection->state = CONNECTION_ANSWERED;
}

static void send_hello(struct pending_connection *connection)
{
	struct acceptor *acceptor = connection->acceptor;
	struct handshake_message hello =
		handshake_opening(HANDSHAKE_HELLO, peer_view(acceptor->peer)->volume.id);
	struct buffer *credentials = peer_credentials(acceptor->peer);

	hello.oldest = GREATER(hello.oldest, peer_view(acceptor->peer)->level);
	hello.nonce = acceptor->nonce;
	hello.needs_link = acceptor->callbacks->needs_link(acceptor->callbacks, connection->other);
	hello.credentials_size = (uint32_t)credentials->size;
	memcpy(hello.credentials, credentials->data, credentials->size);
	buffer_unref(credentials);
	handshake_send(connection->channel, &hello);
}

static void hand_over(struct pending_connection *connection)
{
	struct acceptor_callbacks *callbacks = connection->acceptor->callbacks;

	callbacks->linked(callbacks, connection->other, &connection->hello, connection->channel);
	connection->channel = NULL;
	remove_connection(connection);
}

/* Only the peer with the lower id chooses among crossed dials, so the two never keep different ones. */
static bool decides(const struct pending_connection *connection)
{
	return peer_self(connection->acceptor->peer) < connection->other;
}

static enum handshake_refusal check_hello(struct pending_connection *connection)
{
	struct acceptor *acceptor = connection->acceptor;
	peer_id expected = connection->other;
	int error = peer_identify(acceptor->peer, channel_key(connection->channel),
				  slice_of(connection->hello.credentials, connection->hello.credentials_size),
				  &connection->other);

	if (error || (expected && connection->other != expected))
		return error == -EKEYREVOKED ? REFUSAL_REMOVED : REFUSAL_UNKNOWN_KEY;
	if (connection->hello.newest < peer_view(acceptor->peer)->level)
		return REFUSAL_VERSION;
	enum handshake_refusal refusal =
		acceptor->callbacks->check_hello(acceptor->callbacks, connection->other, &connection->hello);

	return refusal == REFUSAL_LINKED && !decides(connection) ? REFUSAL_NONE : refusal;
}

static void on_hello(struct pending_connection *connection, const struct handshake_message *hello)
{
	const struct view *view = peer_view(connection->acceptor->peer);
	struct acceptor_callbacks *callbacks = connection->acceptor->callbacks;
	enum handshake_refusal refusal = handshake_mismatch(hello, view->volume.id);

	if (refusal)
		connection->other = view_find_key(view, channel_key(connection->channel));
	connection->hello = *hello;
	if (!refusal)
		refusal = check_hello(connection);
	if (refusal) {
		/* This peer may be unable to dial that member, and would then never learn of the mismatch
		 * from a refusal. */
		if (refusal == REFUSAL_VERSION && connection->other)
			callbacks->refused(callbacks, connection->other, refusal);
		refuse(connection, refusal);
		return;
	}
	if (!connection->dialled)
		send_hello(connection);
	connection->state = CONNECTION_AWAITING_ACCEPT;
	if (decides(connection)) {
		handshake_send(connection->channel, &(struct handshake_message){.kind = HANDSHAKE_ACCEPT});
		hand_over(connection);
	}
}

static void on_accept(struct pending_connection *connection)
{
	enum handshake_refusal refusal = check_hello(connection);

	if (refusal)
		refuse(connection, refusal);
	else
		hand_over(connection);
}

static void on_admission(struct call *call, int result)
{
	struct pending_connection *connection = CONTAINER_OF(call, struct pending_connection, admission);
	struct acceptor *acceptor = connection->acceptor;

	acceptor->admissions--;
	connection->state = CONNECTION_ANSWERED;
	connection->deadline = now_of(acceptor) + (result < 0 ? HANDSHAKE_TIME : WELCOME_TIME);
	if (result == 0 && connection->hello.newest < peer_view(acceptor->peer)->level)
		result = -EPROTONOSUPPORT; /* The feature level has risen meanwhile. */
	if (result < 0) {
		refuse(connection, refusal_of_error(result));
		return;
	}
	struct buffer *view =
		view_encode_for(peer_view(acceptor->peer),
				view_find_key(peer_view(acceptor->peer), connection->hello.profile.key));

	handshake_send(connection->channel,
		       &(struct handshake_message){.kind = HANDSHAKE_WELCOME, .view = buffer_slice(view)});
	buffer_unref(view);
}

static void on_join(struct pending_connection *connection, const struct handshake_message *join)
{
	struct acceptor *acceptor = connection->acceptor;
	enum handshake_refusal refusal = handshake_mismatch(join, peer_view(acceptor->peer)->volume.id);
	uint8_t digest[DIGEST_SIZE];

	connection->hello = *join;
	if (!refusal && join->newest < peer_view(acceptor->peer)->level)
		refusal = REFUSAL_VERSION;
	if (!refusal && memcmp(join->profile.key, channel_key(connection->channel), KEY_SIZE) != 0)
		refusal = REFUSAL_UNKNOWN_KEY;
	if (!refusal && view_role(peer_view(acceptor->peer), peer_self(acceptor->peer))->needs_host)
		refusal = REFUSAL_NO_INVITATION;
	if (!refusal && acceptor->admissions == ADMISSIONS_MAX)
		refusal = REFUSAL_BUSY;
	if (refusal) {
		refuse(connection, refusal);
		return;
	}
	digest_of(slice_of(join->secret, SECRET_SIZE), digest);
	acceptor->admissions++;
	connection->state = CONNECTION_ADMITTING;
	connection->deadline = NEVER;
	connection->admission = (struct call){.done = on_admission, .timeout = ADMISSION_TIME};
	peer_admit(acceptor->peer, digest, &join->profile, &connection->admission);
}

static void on_received(struct channel_owner *owner, unsigned lane, struct buffer *message)
{
	struct pending_connection *connection = CONTAINER_OF(owner, struct pending_connection, owner);
	struct acceptor_callbacks *callbacks = connection->acceptor->callbacks;
	enum connection_state state = connection->state;
	struct handshake_message handshake;

	(void)lane;
	if (!handshake_decode(message, &handshake)) {
		remove_connection(connection);
	} else if (handshake.kind == HANDSHAKE_HELLO && state == CONNECTION_AWAITING_HELLO) {
		on_hello(connection, &handshake);
	} else if (handshake.kind == HANDSHAKE_ACCEPT && state == CONNECTION_AWAITING_ACCEPT) {
		on_accept(connection);
	} else if (handshake.kind == HANDSHAKE_JOIN && state == CONNECTION_AWAITING_HELLO &&
		   !connection->dialled) {
		on_join(connection, &handshake);
	} else {
		if (handshake.kind == HANDSHAKE_REFUSAL && connection->other && state != CONNECTION_ANSWERED)
			callbacks->refused(callbacks, connection->other, handshake.refusal);
		/* An accept can cross our refusal on the wire, and the refusal must still be sent. */
		channel_send_now(connection->channel);
		remove_connection(connection);
	}
}

static void on_opened(struct channel_owner *owner)
{
	struct pending_connection *connection = CONTAINER_OF(owner, struct pending_connection, owner);

	if (!connection->dialled)
		return;
	const struct view *view = peer_view(connection->acceptor->peer);

	/* Only its hello shows who another edge is. */
	if (view_is_edge(view, connection->other) ||
	    view_find_key(view, channel_key(connection->channel)) == connection->other)
		send_hello(connection);
	else
		remove_connection(connection);
}

static void on_broken(struct channel_owner *owner, int error)
{
	(void)error;
	remove_connection(CONTAINER_OF(owner, struct pending_connection, owner));
}

static struct pending_connection *add_connection(struct acceptor *acceptor, bool dialled)
{
	struct pending_connection *connection = allocate(sizeof(*connection));

	connection->owner =
		(struct channel_owner){.opened = on_opened, .received = on_received, .broken = on_broken};
	connection->acceptor = acceptor;
	connection->dialled = dialled;
	connection->started = now_of(acceptor);
	connection->deadline = connection->started + HANDSHAKE_TIME;
	acceptor->inbound += !dialled;
	TAILQ_INSERT_TAIL(&acceptor->connections, connection, next);
	return connection;
}

/* Close an inbound connection of the source that has the most, so that a flood evicts only its own. Choose
 * the oldest that has had time to send but has not, or else the oldest that is not waiting for the
 * council. */
static bool evict(struct acceptor *acceptor)
{
	struct pending_connection *connection, *victim = NULL;
	unsigned worst = 0, older = 0;

	TAILQ_FOREACH (connection, &acceptor->connections, next) {
		// NOLINTNEXTLINE(clang-analyzer-unix.Malloc): it cannot see TAILQ_REMOVE change the head.
		if (connection->dialled || connection->state == CONNECTION_ADMITTING)
			continue;
		bool silent = older++ < acceptor->inbound / 2 && channel_received(connection->channel) == 0;
		unsigned score = 2 * connection->source->inbound + silent;

		if (score > worst) {
			worst = score;
			victim = connection;
		}
	}
	if (victim)
		remove_connection(victim);
	return victim;
}

/* Close half of the inbound connections, to leave their descriptors to the store and the links. Each sweep
 * raises the limit by one again. */
static void shed_inbound(struct acceptor *acceptor, int cause)
{
	char line[128];

	acceptor->inbound_limit = GREATER(acceptor->inbound / 2, INBOUND_MIN);
	while (acceptor->inbound > acceptor->inbound_limit && evict(acceptor))
		continue;
	if (now_of(acceptor) < acceptor->next_warning)
		return;
	acceptor->next_warning = now_of(acceptor) + WARNING_INTERVAL;
	snprintf(line, sizeof(line), "new connections have to wait: %s", strerror(cause));
	acceptor->world->log(acceptor->world, SEVERITY_WARNING, line);
}

/* A whole IPv6 /64 is one source, since a host may use any address in it. */
static struct source_bucket *source_of(struct acceptor *acceptor, const union endpoint *from)
{
	const uint8_t *v6 = from->v6.sin6_addr.s6_addr;
	uint64_t address = from->v4.sin_addr.s_addr;

	if (from->any.sa_family == AF_INET6)
		memcpy(&address, IN6_IS_ADDR_V4MAPPED(&from->v6.sin6_addr) ? v6 + 8 : v6, sizeof(address));
	return &acceptor->sources[address * (acceptor->source_salt | 1) / (UINT64_MAX / SOURCES + 1)];
}

static void accept_inbound(struct acceptor *acceptor, int fd, const union endpoint *from)
{
	struct source_bucket *source = source_of(acceptor, from);
	usec now = now_of(acceptor);

	if (source->paced_until > now + SOURCE_BURST * SOURCE_INTERVAL) {
		close(fd);
		return;
	}
	source->paced_until = GREATER(source->paced_until, now) + SOURCE_INTERVAL;
	if (acceptor->inbound >= acceptor->inbound_limit)
		evict(acceptor);
	struct pending_connection *connection = add_connection(acceptor, false);

	connection->source = source;
	source->inbound++;
	connection->channel = channel_accept(acceptor->group, fd, &connection->owner);
}

static void on_listener_readable(int listener, short what, void *argument)
{
	struct acceptor *acceptor = argument;

	(void)what;
	for (unsigned i = 0; i < ACCEPTS_PER_TURN; i++) {
		union endpoint from = {.v6 = {0}};
		unsigned before = acceptor->inbound;
		int fd = accept4(listener, &from.any, &(socklen_t){sizeof(from)},
				 SOCK_NONBLOCK | SOCK_CLOEXEC);

		if (fd >= 0) {
			accept_inbound(acceptor, fd, &from);
			continue;
		}
		if (!is_shortage(errno))
			return;
		shed_inbound(acceptor, errno);
		/* The socket stays readable, so if no connection could be closed, stop watching it until the
		 * next sweep. */
		if (acceptor->inbound == before && (i > 0 || !evict(acceptor)))
			event_del(acceptor->listening);
		return;
	}
}

struct acceptor *acceptor_new(struct event_base *base, struct channel_group *group, int listener,
			      struct peer *peer, struct world *world, struct acceptor_callbacks *callbacks)
{
	struct acceptor *acceptor = allocate(sizeof(*acceptor));
	struct rlimit files = {0};

	*acceptor = (struct acceptor){.group = group, .peer = peer, .world = world, .callbacks = callbacks};
	TAILQ_INIT(&acceptor->connections);
	random_bytes(&acceptor->nonce, sizeof(acceptor->nonce));
	random_bytes(&acceptor->source_salt, sizeof(acceptor->source_salt));
	/* Untrusted connections must leave most descriptors to the store and the links. */
	getrlimit(RLIMIT_NOFILE, &files);
	acceptor->inbound_limit = acceptor->inbound_limit_max =
		(unsigned)LESSER(files.rlim_cur / 4, INBOUND_MAX);
	if (listener < 0)
		return acceptor;
	acceptor->listening = event_new(base, listener, EV_READ | EV_PERSIST, on_listener_readable, acceptor);
	if (!acceptor->listening)
		abort();
	event_add(acceptor->listening, NULL);
	return acceptor;
}

void acceptor_free(struct acceptor *acceptor)
{
	struct pending_connection *connection, *following;

	TAILQ_FOREACH_SAFE (connection, &acceptor->connections, next, following)
		remove_connection(connection);
	if (acceptor->listening)
		event_free(acceptor->listening);
	free(acceptor);
}

void acceptor_dial(struct acceptor *acceptor, peer_id other, const union endpoint *endpoint)
{
	usec now = now_of(acceptor);
	struct pending_connection *connection;

	TAILQ_FOREACH (connection, &acceptor->connections, next)
		if (connection->dialled && connection->other == other &&
		    channel_connected(connection->channel) &&
		    endpoint_equal(&connection->endpoint, endpoint) &&
		    now - connection->started < ANSWER_TIME)
			return;
	connection = add_connection(acceptor, true);
	connection->other = other;
	connection->endpoint = *endpoint;
	int error = channel_dial(acceptor->group, endpoint, &connection->owner, &connection->channel);

	if (error < 0)
		remove_connection(connection);
	if (is_shortage(-error))
		shed_inbound(acceptor, -error);
}

void acceptor_sweep(struct acceptor *acceptor, usec now)
{
	struct pending_connection *connection, *following;

	TAILQ_FOREACH_SAFE (connection, &acceptor->connections, next, following)
		if (now >= connection->deadline ||
		    (!channel_connected(connection->channel) && now - connection->started >= CONNECT_TIME))
			remove_connection(connection);
	acceptor->inbound_limit = LESSER(acceptor->inbound_limit + 1, acceptor->inbound_limit_max);
	if (acceptor->listening)
		event_add(acceptor->listening, NULL);
}
