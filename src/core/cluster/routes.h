/* The way to each other peer: the link to it, or else a detour through a third peer that has links to
 * both. A detour keeps a link's promises, so no other module can tell them apart. The third peer keeps
 * no state: the two ends number their messages, and give the detour up when one is missing. */
#ifndef COPSE_CORE_CLUSTER_ROUTES_H
#define COPSE_CORE_CLUSTER_ROUTES_H

#include "core/cluster/neighbours.h"

struct route {
	enum { LINK_NONE, LINK_USED, LINK_ABANDONED } link;
	peer_id relay;     /* Or 0 for no detour. */
	uint64_t relay_id; /* Of the detour, chosen by the end with the lower id. */
	uint32_t sent[LANES], received[LANES];
	usec due;         /* To open a detour, or to give up a silent one. */
	bool relay_found; /* There was a peer to go through at the last look. */
	usec probe_due;
};

struct routes;

struct route_hooks {
	void (*opened)(struct routes *routes, peer_id other);
	/* The route to a peer has ended, and messages may be lost. */
	void (*lost)(struct routes *routes, peer_id other);
	/* A message has come; `direct` if over a link. An error ends its route. */
	int (*deliver)(struct routes *routes, peer_id from, struct buffer *bytes, bool direct);
};

struct routes {
	struct env *env;
	struct contacts *contacts;
	struct neighbours *neighbours;

	const struct route_hooks *hooks;
	uint32_t count;
	struct route *all; /* That to peer n is at n - 1. */
};

/* Queue a message, which is dropped if there is no way. */
void route_send(struct routes *routes, peer_id to, const struct message *message);
void route_send_encoded(struct routes *routes, peer_id to, enum lane lane, struct buffer *message);
size_t route_backlog(const struct routes *routes, peer_id to, enum lane lane);

/* End the way to each peer that has not shown that it knows `level`. */
void routes_end_below(struct routes *routes, uint32_t level);
void routes_tick(struct routes *routes);
int routes_receive_relayed(struct routes *routes, peer_id from, const struct message *message,
			   struct buffer *bytes);

bool route_is_direct(const struct routes *routes, peer_id other);
void routes_link_up(struct routes *routes, peer_id other);
void routes_link_down(struct routes *routes, peer_id other);
void routes_link_active(struct routes *routes, peer_id other);
int routes_receive(struct routes *routes, peer_id from, struct buffer *bytes);
/* Make room for new members. */
void routes_follow_view(struct routes *routes);
/* Have the owner close each link at its next message, and make it anew. */
void routes_abandon_links(struct routes *routes);
void routes_close(struct routes *routes);

#endif
