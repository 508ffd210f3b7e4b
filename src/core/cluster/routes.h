/* The way to each other peer: the link to it, or else a detour through a third peer that has links to
 * both. A detour keeps a link's promises, so no other module can tell them apart. The third peer keeps
 * no state: the two ends number their messages, and give the detour up when one is missing. */
#ifndef COPSE_CORE_CLUSTER_ROUTES_H
#define COPSE_CORE_CLUSTER_ROUTES_H

#include "core/proto/message.h"

struct peer;

struct route {
	enum { LINK_NONE, LINK_USED, LINK_ABANDONED } link;
	peer_id relay;     /* Or 0 for no detour. */
	uint64_t relay_id; /* Of the detour, chosen by the end with the lower id. */
	uint32_t sent[LANES], received[LANES];
	usec due;    /* To open a detour, or to give up a silent one. */
	bool wanted; /* There was a peer to go through at the last look. */
	usec probe_due;
};

/* Queue a message, which is dropped if there is no way. */
void route_send(struct peer *peer, peer_id to, const struct message *message);
void route_send_encoded(struct peer *peer, peer_id to, enum lane lane, struct buffer *message);
size_t route_backlog(const struct peer *peer, peer_id to, enum lane lane);

/* End the way to each peer that has not shown that it knows `level`. */
void routes_end_below(struct peer *peer, uint32_t level);
void routes_tick(struct peer *peer);
int route_receive(struct peer *peer, peer_id from, const struct message *message, struct buffer *bytes);

#endif
