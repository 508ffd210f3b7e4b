/* One TLS connection that carries lanes of messages. It costs one recv() for all that has arrived and
 * one send() for all that a turn of the loop has queued, and holds no buffers while idle. */
#ifndef COPSE_NET_CHANNEL_H
#define COPSE_NET_CHANNEL_H

#include "copse/net/address.h"
#include "copse/net/identity.h"
#include "net/frame.h"

#define UNTRUSTED_MESSAGE_MAX KIB /* Bytes: enough for a join request. */

struct event_base;
struct channel;

/* What the channels of one event loop share. */
struct channel_group;

struct channel_group *channel_group_new(struct event_base *base, const struct identity *identity);
void channel_group_free(struct channel_group *group); /* Close its channels first. */
/* Send what has been queued. Returns whether any bytes left a queue or any channel broke. */
bool channel_group_flush(struct channel_group *group);

/* The callbacks of a channel, which its owner embeds. Each may close any channel. */
struct channel_owner {
	void (*opened)(struct channel_owner *owner); /* The other side has proved its key. */
	void (*received)(struct channel_owner *owner, unsigned lane, struct buffer *message);
	/* Bytes have arrived, though perhaps no whole message. It may be NULL, and must close nothing. */
	void (*active)(struct channel_owner *owner);
	/* The channel has failed, and the owner must close it. -EPROTO: malformed input. -ENOBUFS: too much
	 * was queued. */
	void (*broken)(struct channel_owner *owner, int error);
};

/* A new channel is untrusted: it receives only handshake messages, of at most UNTRUSTED_MESSAGE_MAX. */
struct channel *channel_accept(struct channel_group *group, int fd, struct channel_owner *owner);
int channel_dial(struct channel_group *group, const union endpoint *endpoint, struct channel_owner *owner,
		 struct channel **channel);
/* Whether this errno, of a dial or an accept, means that descriptors or memory have run out here. */
bool is_shortage(int cause);
/* Drops what is queued, and calls no callback. NULL is harmless. */
void channel_close(struct channel *channel);

/* Lift the limits on what the channel receives, and report to `owner` from the next message on. */
void channel_trust(struct channel *channel, struct channel_owner *owner);
/* Queue a message on an open channel. It never calls the owner. */
void channel_send(struct channel *channel, unsigned lane, struct buffer *message);
/* Send now what the socket will take, as before a close. It never calls the owner. */
void channel_send_now(struct channel *channel);
/* Change the keys of both directions with a TLS 1.3 key update, which goes out with the next message. */
void channel_renew_keys(struct channel *channel);

/* Get the other side's endpoint. The port is 0 if that side dialled, since it does not listen on that
 * port. */
bool channel_remote(const struct channel *channel, union endpoint *remote);
bool channel_connected(const struct channel *channel);     /* Whether TCP is connected. */
bool channel_dialled(const struct channel *channel);       /* Whether this side dialled. */
const uint8_t *channel_key(const struct channel *channel); /* The other side's, once open. */
size_t channel_backlog(const struct channel *channel, unsigned lane);
uint64_t channel_received(const struct channel *channel); /* Bytes so far. */
uint64_t channel_traffic(const struct channel *channel);  /* Bytes so far, in both directions. */

#endif
