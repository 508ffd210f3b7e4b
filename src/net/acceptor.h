/* Connections that are not links yet: it listens, dials, greets members and hears join requests. */
#ifndef COPSE_NET_ACCEPTOR_H
#define COPSE_NET_ACCEPTOR_H

#include "copse/core/peer/peer.h"
#include "net/handshake.h"

/* The keeper of the links embeds this. */
struct acceptor_callbacks {
	/* Whether there is no link to this member, or one that seems stuck. */
	bool (*needs_link)(struct acceptor_callbacks *callbacks, peer_id other);
	/* Whether a link to this process of a member may take the place of the present one. */
	enum handshake_refusal (*check_hello)(struct acceptor_callbacks *callbacks, peer_id other,
					      const struct handshake_message *hello);
	/* Both sides have agreed. The channel is now the host's. */
	void (*linked)(struct acceptor_callbacks *callbacks, peer_id other,
		       const struct handshake_message *hello, struct channel *channel);
	void (*refused)(struct acceptor_callbacks *callbacks, peer_id other, uint32_t refusal);
};

struct acceptor;

/* The listening socket stays the caller's. Negative for none. */
struct acceptor *acceptor_new(struct event_base *base, struct channel_group *group, int listener,
			      struct peer *peer, struct world *world, struct acceptor_callbacks *callbacks);
void acceptor_free(struct acceptor *acceptor);

/* Try once to reach a member, beside earlier tries, unless one of those is being answered there. */
void acceptor_dial(struct acceptor *acceptor, peer_id other, const union endpoint *endpoint);
/* Close what has taken too long. To be called a few times a second. */
void acceptor_sweep(struct acceptor *acceptor, usec now);

#endif
