/* Runs TLS over a non-blocking socket, through buffers that all channels of a group share. */
#include "net/channel.h"

#include "net/compression.h"

#include <errno.h>
#include <event2/event.h>
#include <netinet/tcp.h>
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#define READ_MAX (256 * KIB)  /* Bytes per recv(): this takes few calls, and still fits the CPU cache. */
#define BATCH_MAX (256 * KIB) /* Bytes per send(), for the same reason. */
/* A batch may overrun its size by its last frame and the overhead of TLS. */
#define ENCRYPTED_MAX (BATCH_MAX + 4 * FRAME_MAX)
#define TURN_MAX (2 * MIB) /* Bytes that one channel sends before the others get a turn. */
/* Bytes that one channel may queue: far more than the core's windows let it queue for a live peer. */
#define QUEUE_MAX (64 * MIB)
/* Bytes that all channels together may queue. A message that they share counts once for each. */
#define QUEUES_MAX (256 * MIB)
/* Unsent bytes that the kernel may buffer. They are few, since the control lane cannot overtake them. */
#define UNSENT_MAX (32 * KIB)

/* A link below this many bytes a second is compressed. One core compresses four times as much. */
#define SLOW_LINK (64 * MIB)

struct channel_group {
	struct event_base *base;
	SSL_CTX *context;
	BIO_METHOD *method;
	TAILQ_HEAD(, channel) due; /* The channels that the next flush serves. */
	size_t queued, queues;     /* Bytes in all outboxes, and how many outboxes are not empty. */
	uint8_t arrived[READ_MAX], decrypted[FRAME_MAX];
	uint8_t frames[FRAME_MAX], encrypted[ENCRYPTED_MAX];
	struct compression_codec codec;
};

struct channel {
	struct channel_group *group;
	struct channel_owner *owner; /* NULL once closed. */
	int fd;
	struct event *readable, *writable;
	SSL *ssl; /* NULL until connected. */
	uint8_t key[KEY_SIZE];
	bool open, reading, due, blocked;
	int error; /* It is reported at the next flush. */
	TAILQ_ENTRY(channel) next_due;

	struct slice arrived; /* What TLS has yet to read, within on_readable(). */
	uint64_t received, sent;
	bool renewal_due; /* New keys start with the next batch. */
	struct inbox inbox;

	struct outbox outbox;
	size_t queued; /* Its share of the group's `queued`. */
	/* Bytes to encrypt at once. Encrypted bytes cannot be overtaken, so this adapts to the link's
	 * speed. */
	size_t batch;
	bool encrypting;  /* While set, TLS writes to the group's buffer, and otherwise to `unsent`. */
	size_t encrypted; /* Bytes in the group's buffer. */
	uint8_t *unsent;
	size_t unsent_size;
	bool slow; /* The network limits the sending, so compression is worth its time. */
	struct compression_backoff backoff;
};

static void schedule_flush(struct channel *channel)
{
	if (!channel->due)
		TAILQ_INSERT_TAIL(&channel->group->due, channel, next_due);
	channel->due = true;
}

static void fail(struct channel *channel, int error)
{
	if (!channel->error)
		channel->error = error;
	schedule_flush(channel);
}

static void update_queue_totals(struct channel *channel)
{
	struct channel_group *group = channel->group;

	group->queued -= channel->queued;
	group->queues -= channel->queued > 0;
	channel->queued = channel->outbox.footprint;
	group->queued += channel->queued;
	group->queues += channel->queued > 0;
}

/* When all channels together have queued too much, those with at least an even share are overfull. */
static bool overfull(const struct channel *channel)
{
	const struct channel_group *group = channel->group;

	return channel->queued > QUEUE_MAX ||
	       (group->queued > QUEUES_MAX && channel->queued >= QUEUES_MAX / group->queues);
}

static void keep_unsent(struct channel *channel, const void *bytes, size_t size)
{
	channel->unsent = reallocate(channel->unsent, channel->unsent_size + size, 1);
	memcpy(channel->unsent + channel->unsent_size, bytes, size);
	channel->unsent_size += size;
}

static int tls_read(BIO *bio, char *out, size_t wanted, size_t *size)
{
	struct channel *channel = BIO_get_data(bio);

	BIO_clear_retry_flags(bio);
	*size = LESSER(wanted, channel->arrived.size);
	if (*size == 0) {
		BIO_set_retry_read(bio);
		return 0;
	}
	memcpy(out, channel->arrived.data, *size);
	channel->arrived = slice_of(channel->arrived.data + *size, channel->arrived.size - *size);
	return 1;
}

static int tls_write(BIO *bio, const char *bytes, size_t size, size_t *written)
{
	struct channel *channel = BIO_get_data(bio);

	if (size > ENCRYPTED_MAX - (channel->encrypting ? channel->encrypted : channel->unsent_size))
		return 0;
	if (channel->encrypting) {
		memcpy(channel->group->encrypted + channel->encrypted, bytes, size);
		channel->encrypted += size;
	} else {
		keep_unsent(channel, bytes, size);
		schedule_flush(channel);
	}
	*written = size;
	return 1;
}

static long tls_control(BIO *bio, int command, long number, void *pointer)
{
	(void)bio, (void)number, (void)pointer;
	return command == BIO_CTRL_FLUSH;
}

struct channel_group *channel_group_new(struct event_base *base, const struct identity *identity)
{
	struct channel_group *group = allocate(sizeof(*group));

	group->base = base;
	group->context = identity_context(identity);
	group->method = BIO_meth_new(BIO_TYPE_SOURCE_SINK, "channel");
	if (!group->method)
		abort();
	BIO_meth_set_read_ex(group->method, tls_read);
	BIO_meth_set_write_ex(group->method, tls_write);
	BIO_meth_set_ctrl(group->method, tls_control);
	TAILQ_INIT(&group->due);
	return group;
}

void channel_group_free(struct channel_group *group)
{
	compression_codec_clear(&group->codec);
	BIO_meth_free(group->method);
	SSL_CTX_free(group->context);
	free(group);
}

/* A blocked channel waits for its socket to become writable. */
static void set_blocked(struct channel *channel, bool blocked)
{
	if (blocked && !channel->blocked)
		event_add(channel->writable, NULL);
	if (!blocked && channel->blocked)
		event_del(channel->writable);
	channel->blocked = blocked;
}

/* Returns how many of the bytes the socket took. */
static size_t transmit(struct channel *channel, const uint8_t *bytes, size_t size)
{
	ssize_t sent = send(channel->fd, bytes, size, MSG_NOSIGNAL);

	if (sent < 0 && errno != EAGAIN && errno != EINTR)
		fail(channel, -errno);
	return sent < 0 ? 0 : (size_t)sent;
}

static void send_unsent(struct channel *channel)
{
	size_t sent = transmit(channel, channel->unsent, channel->unsent_size);

	channel->unsent_size -= sent;
	memmove(channel->unsent, channel->unsent + sent, channel->unsent_size);
	if (channel->unsent_size == 0) {
		free(channel->unsent);
		channel->unsent = NULL;
	}
}

static void send_batch(struct channel *channel)
{
	struct channel_group *group = channel->group;

	channel->encrypting = true;
	channel->encrypted = 0;
	/* OpenSSL refuses a key update during the other side's, so the next batch asks again. */
	if (channel->renewal_due && SSL_is_init_finished(channel->ssl))
		channel->renewal_due = !SSL_key_update(channel->ssl, SSL_KEY_UPDATE_REQUESTED);
	while (channel->outbox.footprint > 0 && channel->encrypted < channel->batch && !channel->error) {
		struct slice frames = slice_of(
			group->frames, outbox_take(&channel->outbox, group->frames, sizeof(group->frames)));

		if (channel->slow)
			frames = compress_frames(&group->codec, &channel->backoff, frames);
		if (SSL_write(channel->ssl, frames.data, (int)frames.size) <= 0) {
			ERR_clear_error();
			fail(channel, -EPROTO);
		}
	}
	channel->encrypting = false;
	channel->sent += channel->encrypted;
	update_queue_totals(channel);
	size_t sent = transmit(channel, group->encrypted, channel->encrypted);

	if (sent < channel->encrypted) {
		keep_unsent(channel, group->encrypted + sent, channel->encrypted - sent);
		channel->batch = GREATER(channel->batch / 4, FRAME_MAX);
	} else if (sent >= channel->batch) {
		channel->batch = LESSER(channel->batch + FRAME_MAX, BATCH_MAX);
	}
}

static bool wire_is_slow(int fd)
{
	struct tcp_info tcp;

	return getsockopt(fd, IPPROTO_TCP, TCP_INFO, &tcp, &(socklen_t){sizeof(tcp)}) == 0 &&
	       (uint64_t)tcp.tcpi_snd_cwnd * tcp.tcpi_snd_mss <
		       (uint64_t)tcp.tcpi_rtt * SLOW_LINK / SECONDS(1);
}

void channel_send_now(struct channel *channel)
{
	if (channel->unsent && !channel->error)
		send_unsent(channel);
	for (size_t sent = 0; sent < TURN_MAX; sent += channel->encrypted) {
		if (channel->error || channel->unsent || channel->outbox.footprint == 0)
			break;
		send_batch(channel);
	}
	/* An untrusted side accepts only handshake messages, and so no compressed frames. */
	channel->slow = channel->unsent && !channel->inbox.handshake_only && wire_is_slow(channel->fd);
	set_blocked(channel, channel->unsent || channel->outbox.footprint > 0);
}

bool channel_group_flush(struct channel_group *group)
{
	bool changed = false;

	while (!TAILQ_EMPTY(&group->due)) {
		struct channel *channel = TAILQ_FIRST(&group->due);

		channel->encrypted = 0;
		channel_send_now(channel);
		TAILQ_REMOVE(&group->due, channel, next_due);
		channel->due = false;
		changed |= channel->error || channel->encrypted > 0;
		if (channel->error)
			channel->owner->broken(channel->owner, channel->error);
	}
	return changed;
}

static bool alive(const struct channel *channel)
{
	return channel->owner && !channel->error;
}

/* Fail the channel after an unsuccessful TLS call, unless TLS only needs more input. */
static void check_tls(struct channel *channel, int result)
{
	int reason = SSL_get_error(channel->ssl, result);

	if (reason == SSL_ERROR_WANT_READ)
		return;
	ERR_clear_error();
	fail(channel, reason == SSL_ERROR_ZERO_RETURN ? -ECONNRESET : -EPROTO);
}

static void tls_handshake(struct channel *channel)
{
	int result = SSL_do_handshake(channel->ssl);

	if (result != 1) {
		check_tls(channel, result);
	} else if (!identity_remote_key(channel->ssl, channel->key)) {
		fail(channel, -EPROTO);
	} else {
		channel->open = true;
		channel->owner->opened(channel->owner);
	}
}

/* Returns the next message, or NULL. */
static struct buffer *next_message(struct channel *channel, struct slice *bytes, unsigned *lane)
{
	struct buffer *message;
	int result = alive(channel) ? inbox_take(&channel->inbox, bytes, lane, &message) : 0;

	if (result < 0)
		fail(channel, result);
	return result > 0 ? message : NULL;
}

static void deliver_compressed(struct channel *channel, const struct buffer *compressed)
{
	struct slice bytes = decompress_frames(&channel->group->codec, buffer_slice(compressed));
	unsigned lane;

	if (bytes.size == 0)
		fail(channel, -EPROTO);
	for (struct buffer *message; (message = next_message(channel, &bytes, &lane));
	     buffer_unref(message)) {
		if (lane == LANE_COMPRESSED)
			fail(channel, -EPROTO);
		else
			channel->owner->received(channel->owner, lane, message);
	}
}

static void deliver(struct channel *channel, struct slice bytes)
{
	unsigned lane;

	for (struct buffer *message; (message = next_message(channel, &bytes, &lane));
	     buffer_unref(message)) {
		if (lane == LANE_COMPRESSED)
			deliver_compressed(channel, message);
		else
			channel->owner->received(channel->owner, lane, message);
	}
}

static void decrypt_records(struct channel *channel)
{
	uint8_t *decrypted = channel->group->decrypted;

	if (!channel->open)
		tls_handshake(channel);
	/* A whole TLS record fits the buffer, so TLS keeps no plaintext back once the input has run out. */
	while (channel->open && channel->arrived.size > 0 && alive(channel)) {
		int size = SSL_read(channel->ssl, decrypted, FRAME_MAX);

		if (size <= 0) {
			check_tls(channel, size);
			break;
		}
		deliver(channel, slice_of(decrypted, (size_t)size));
	}
}

static void destroy(struct channel *channel)
{
	if (channel->due)
		TAILQ_REMOVE(&channel->group->due, channel, next_due);
	event_free(channel->readable);
	event_free(channel->writable);
	close(channel->fd);
	SSL_free(channel->ssl);
	inbox_clear(&channel->inbox);
	outbox_clear(&channel->outbox);
	update_queue_totals(channel);
	free(channel->unsent);
	free(channel);
}

static void on_readable(int fd, short what, void *argument)
{
	struct channel *channel = argument;
	ssize_t size = recv(fd, channel->group->arrived, READ_MAX, 0);

	(void)what;
	if (size <= 0) {
		if (size == 0 || (errno != EAGAIN && errno != EINTR))
			fail(channel, size == 0 ? -ECONNRESET : -errno);
		return;
	}
	channel->received += (size_t)size;
	channel->arrived = slice_of(channel->group->arrived, (size_t)size);
	channel->reading = true;
	if (alive(channel) && channel->owner->active)
		channel->owner->active(channel->owner);
	if (alive(channel))
		decrypt_records(channel);
	channel->reading = false;
	channel->arrived.size = 0;
	if (!channel->owner)
		destroy(channel);
}

/* A kernel may refuse any of these options, and the link then does without it. */
static void tune_socket(int fd)
{
	int on = 1, unsent_max = UNSENT_MAX;

	setsockopt(fd, IPPROTO_TCP, TCP_NODELAY, &on, sizeof(on));
	setsockopt(fd, IPPROTO_TCP, TCP_NOTSENT_LOWAT, &unsent_max, sizeof(unsent_max));
	/* A heartbeat that is lost twice must not wait out a doubling timeout. */
	setsockopt(fd, IPPROTO_TCP, TCP_THIN_LINEAR_TIMEOUTS, &on, sizeof(on));
	/* Use BBR, since other algorithms slow down only on a loss. They fill a router's queue, where no lane
	 * can overtake, and they are very slow on a lossy path. */
	setsockopt(fd, IPPROTO_TCP, TCP_CONGESTION, "bbr", strlen("bbr"));
}

static void start_tls(struct channel *channel)
{
	BIO *bio = BIO_new(channel->group->method);

	channel->ssl = SSL_new(channel->group->context);
	if (!bio || !channel->ssl)
		abort();
	BIO_set_data(bio, channel);
	BIO_set_init(bio, 1);
	SSL_set_bio(channel->ssl, bio, bio);
	tune_socket(channel->fd);
	if (event_add(channel->readable, NULL) < 0)
		fail(channel, -ENOMEM);
}

static void on_writable(int fd, short what, void *argument)
{
	struct channel *channel = argument;
	int error = 0;

	(void)what;
	schedule_flush(channel);
	if (channel->ssl)
		return;
	getsockopt(fd, SOL_SOCKET, SO_ERROR, &error, &(socklen_t){sizeof(error)});
	if (error) {
		fail(channel, -error);
		return;
	}
	start_tls(channel);
	SSL_set_connect_state(channel->ssl);
	tls_handshake(channel);
}

static struct channel *channel_new(struct channel_group *group, int fd, struct channel_owner *owner)
{
	struct channel *channel = allocate(sizeof(*channel));

	channel->group = group;
	channel->owner = owner;
	channel->fd = fd;
	channel->batch = FRAME_MAX;
	channel->readable = event_new(group->base, fd, EV_READ | EV_PERSIST, on_readable, channel);
	channel->writable = event_new(group->base, fd, EV_WRITE | EV_PERSIST, on_writable, channel);
	if (!channel->readable || !channel->writable)
		abort();
	channel->inbox = (struct inbox){.message_max = UNTRUSTED_MESSAGE_MAX, .handshake_only = true};
	outbox_init(&channel->outbox);
	return channel;
}

struct channel *channel_accept(struct channel_group *group, int fd, struct channel_owner *owner)
{
	struct channel *channel = channel_new(group, fd, owner);

	start_tls(channel);
	SSL_set_accept_state(channel->ssl);
	return channel;
}

int channel_dial(struct channel_group *group, const union endpoint *endpoint, struct channel_owner *owner,
		 struct channel **channel)
{
	int fd = socket(endpoint->any.sa_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0), on = 1;

	if (fd < 0)
		return -errno;
	/* Without this, the local port that the kernel picks could keep a peer on this machine from listening
	 * there. */
	setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &on, sizeof(on));
	if (connect(fd, &endpoint->any, endpoint_size(endpoint)) < 0 && errno != EINPROGRESS) {
		int error = -errno;

		close(fd);
		return error;
	}
	*channel = channel_new(group, fd, owner);
	set_blocked(*channel, true);
	return 0;
}

bool is_shortage(int cause)
{
	return cause == EMFILE || cause == ENFILE || cause == ENOBUFS || cause == ENOMEM;
}

void channel_close(struct channel *channel)
{
	if (!channel)
		return;
	channel->owner = NULL;
	if (!channel->reading)
		destroy(channel);
}

void channel_trust(struct channel *channel, struct channel_owner *owner)
{
	channel->owner = owner;
	channel->inbox.message_max = MESSAGE_MAX;
	channel->inbox.handshake_only = false;
}

void channel_send(struct channel *channel, unsigned lane, struct buffer *message)
{
	if (message->size > MESSAGE_MAX)
		fail(channel, -EMSGSIZE);
	if (overfull(channel))
		fail(channel, -ENOBUFS);
	if (channel->error)
		return;
	outbox_add(&channel->outbox, lane, message);
	update_queue_totals(channel);
	if (!channel->blocked)
		schedule_flush(channel);
}

void channel_renew_keys(struct channel *channel)
{
	channel->renewal_due = true;
}

bool channel_remote(const struct channel *channel, union endpoint *remote)
{
	if (getpeername(channel->fd, &remote->any, &(socklen_t){sizeof(*remote)}) < 0)
		return false;
	if (SSL_is_server(channel->ssl))
		*(remote->any.sa_family == AF_INET ? &remote->v4.sin_port : &remote->v6.sin6_port) = 0;
	return true;
}

bool channel_connected(const struct channel *channel)
{
	return channel->ssl;
}

bool channel_dialled(const struct channel *channel)
{
	return !channel->ssl || !SSL_is_server(channel->ssl);
}

const uint8_t *channel_key(const struct channel *channel)
{
	return channel->key;
}

size_t channel_backlog(const struct channel *channel, unsigned lane)
{
	return channel->outbox.lanes[lane].backlog;
}

uint64_t channel_received(const struct channel *channel)
{
	return channel->received;
}

uint64_t channel_traffic(const struct channel *channel)
{
	return channel->received + channel->sent;
}
