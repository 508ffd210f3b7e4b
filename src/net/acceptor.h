/* The acceptor owns connections until they become links. It listens, dials, exchanges hellos with members,
 * and answers join requests. */
#ifndef COPSE_NET_ACCEPTOR_H
#define COPSE_NET_ACCEPTOR_H

#include "copse/core/peer/peer.h"
#include "net/handshake.h"

/* The owner of the links embeds this. */
struct acceptor_callbacks {
	/* Whether there is no link to this member, or one that seems stuck. */
	bool (*needs_link)(struct acceptor_callbacks *callbacks, peer_id other);
	/* Decide whether a connection from this process of a member may replace the present link. */
	enum handshake_refusal (*check_hello)(struct acceptor_callbacks *callbacks, peer_id other,
					      const struct handshake_message *hello);
	/* Both sides have agreed on the link. The callee takes over the channel. */
	void (*linked)(struct acceptor_callbacks *callbacks, peer_id other,
		       const struct handshake_message *hello, struct channel *channel);
	void (*refused)(struct acceptor_callbacks *callbacks, peer_id other, uint32_t refusal);
};

struct acceptor;

/* `listener` is the listening socket, or negative for none. It stays the caller's. */
struct acceptor *acceptor_new(struct event_base *base, struct channel_group *group, int listener,
			      struct peer *peer, struct world *world, struct acceptor_callbacks *callbacks);
void acceptor_free(struct acceptor *acceptor);

/* Dial a member once. Earlier attempts go on, and none is added while a recent one to the same endpoint is
 * connected. */
void acceptor_dial(struct acceptor *acceptor, peer_id other, const union endpoint *endpoint);
/* Close the connections that have taken too long. Call this a few times a second. */
void acceptor_sweep(struct acceptor *acceptor, usec now);

#endif
