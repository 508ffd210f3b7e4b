/* Connections that are not links yet: it listens, dials, greets members and hears join requests. */
#ifndef COPSE_NET_ACCEPTOR_H
#define COPSE_NET_ACCEPTOR_H

#include "copse/core/peer/peer.h"
#include "net/handshake.h"

/* The keeper of the links embeds this. */
struct lobby_host {
	/* Whether there is no link to this member, or one that seems stuck. */
	bool (*doubts)(struct lobby_host *host, peer_id other);
	/* Whether a link to this process of a member may take the place of the present one. */
	enum refusal (*vet)(struct lobby_host *host, peer_id other, const struct memo *hello);
	/* Both sides have agreed. The channel is now the host's. */
	void (*linked)(struct lobby_host *host, peer_id other, const struct memo *hello,
		       struct channel *channel);
	void (*refused)(struct lobby_host *host, peer_id other, uint32_t refusal);
};

struct lobby;

/* The listening socket stays the caller's. Negative for none. */
struct lobby *lobby_new(struct event_base *base, struct switchboard *board, int listener, struct peer *peer,
			struct world *world, struct lobby_host *host);
void lobby_free(struct lobby *lobby);

/* Try once to reach a member, beside earlier tries, unless one of those is being answered there. */
void lobby_dial(struct lobby *lobby, peer_id other, const union endpoint *endpoint);
/* Close what has taken too long. To be called a few times a second. */
void lobby_sweep(struct lobby *lobby, usec now);

#endif
