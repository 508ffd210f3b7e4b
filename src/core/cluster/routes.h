/* The route to each other peer: the link to it, or else a relay through a third peer that has links to both.
 * A relayed route gives the same guarantees as a link, so other modules need not tell them apart. The third
 * peer keeps no state: the two ends number their messages, and end the route when one is missing. */
#ifndef COPSE_CORE_CLUSTER_ROUTES_H
#define COPSE_CORE_CLUSTER_ROUTES_H

#include "core/cluster/neighbours.h"

struct route {
	/* An abandoned link is still up, but the core has given it up, and waits for the owner to close
	 * it. */
	enum { LINK_NONE, LINK_USED, LINK_ABANDONED } link;
	peer_id relay;     /* The third peer, or 0 if the route is not relayed. */
	uint64_t relay_id; /* Identifies this relayed route. The end with the lower id chooses it. */
	uint32_t sent[LANES], received[LANES]; /* Counts of relayed messages. */
	usec due;         /* When to try a relay, or to give one up, if the peer is not heard. */
	bool relay_found; /* The last search found a relay, which is not in use yet. */
	usec probe_due;
};

struct routes;

struct route_hooks {
	void (*opened)(struct routes *routes, peer_id other);
	/* The route to a peer has ended, and messages may be lost. */
	void (*lost)(struct routes *routes, peer_id other);
	/* A message has come, over a link if `direct`. An error ends its route. */
	int (*deliver)(struct routes *routes, peer_id from, struct buffer *bytes, bool direct);
};

struct routes {
	struct env *env;
	struct contacts *contacts;
	struct neighbours *neighbours;

	const struct route_hooks *hooks;
	uint32_t count;
	struct route *all; /* The route to peer n is at n - 1. */
};

/* Queue a message, or drop it if there is no route. */
void route_send(struct routes *routes, peer_id to, const struct message *message);
void route_send_encoded(struct routes *routes, peer_id to, enum lane lane, struct buffer *message);
/* The bytes that are queued in a lane of the link that the route starts with. */
size_t route_backlog(const struct routes *routes, peer_id to, enum lane lane);
/* Whether `other` is heard over a link. */
bool route_is_direct(const struct routes *routes, peer_id other);

/* Whether `other` says over a link that its disk hangs. That link is worth keeping. */
bool route_reports_hung(const struct routes *routes, peer_id other);

/* See peer_link_up(), peer_link_down(), peer_link_active() and peer_receive(). */
void routes_link_up(struct routes *routes, peer_id other);
void routes_link_down(struct routes *routes, peer_id other);
void routes_link_active(struct routes *routes, peer_id other);
int routes_receive(struct routes *routes, peer_id from, struct buffer *bytes);
/* Deliver a MESSAGE_RELAYED that is for this peer, or forward its `bytes` if it is for another. */
int routes_receive_relayed(struct routes *routes, peer_id from, const struct message *message,
			   struct buffer *bytes);

/* Make room for new members. */
void routes_on_view(struct routes *routes);
/* Look for relays to the peers that are not heard, and give up relayed routes that are silent. */
void routes_tick(struct routes *routes);
/* End the route to each peer that has not shown that it knows the feature level `level`. */
void routes_end_below(struct routes *routes, uint32_t level);
/* Have the owner close each link at its next message, and make it anew. */
void routes_abandon_links(struct routes *routes);
void routes_close(struct routes *routes);

#endif
