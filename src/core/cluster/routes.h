/* The route to each other peer: the link to it, or else a relay through a third peer that has links to both.
 * A relayed route gives the same guarantees as a link, so other modules need not tell them apart. The third
 * peer keeps no state: the two ends number their messages, and end the route when one is missing.
 *
 * Nor need they know of routes at rest. A message to such a peer opens the route again, and waits for it. A
 * route is put to rest only when each end has all that the other has sent. */
#ifndef COPSE_CORE_CLUSTER_ROUTES_H
#define COPSE_CORE_CLUSTER_ROUTES_H

#include "copse/core/platform/link_need.h"
#include "core/cluster/neighbours.h"

struct routes;

struct route_hooks {
	void (*opened)(struct routes *routes, peer_id other);
	/* Messages to or from a peer may be lost. Its route has ended, or is a new one. */
	void (*lost)(struct routes *routes, peer_id other);
	/* A message has come, over a link if `direct`. An error ends its route. */
	int (*deliver)(struct routes *routes, peer_id from, struct buffer *bytes, bool direct);
};

struct routes {
	struct env *env;
	struct contacts *contacts;
	struct neighbours *neighbours;

	const struct route_hooks *hooks;
};

/* Queue a message, or drop it if there is no route and none is being opened. */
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

/* A route at rest is lost if the session of its peer has ended. */
void routes_on_view(struct routes *routes);
/* The first heartbeat on a route says whether its sender has `resumed` from a rest. If only this peer has,
 * the other has lost what they had agreed on. */
void routes_note_resumed(struct routes *routes, peer_id other, bool resumed);
/* Whether the peer is removed or forgotten, so that nothing of it is taken. */
bool routes_refuse(const struct routes *routes, peer_id other);
/* See peer_link_need(). */
enum link_need routes_link_need(const struct routes *routes, peer_id other);
/* Look for relays to the peers that are not heard, and give up relayed routes that are silent. */
void routes_tick(struct routes *routes);
/* End the route to `other`, direct or relayed, and all routes that it relays. */
void routes_end(struct routes *routes, peer_id other);
/* End the route to each peer that has not shown that it knows the feature level `level`. */
void routes_end_below(struct routes *routes, uint32_t level);

#endif
