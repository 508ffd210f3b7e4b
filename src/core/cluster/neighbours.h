/* Which pairs of peers exchange heartbeats at the fast rate. A peer wants that from the voters, from its
 * gossip neighbours, and from any peer that it is sending messages to or has not heard of lately. One end's
 * wish is enough. All other pairs use the slow rate. */
#ifndef COPSE_CORE_CLUSTER_NEIGHBOURS_H
#define COPSE_CORE_CLUSTER_NEIGHBOURS_H

#include "core/cluster/contacts.h"
#include "core/proto/message.h"

/* A peer chooses three gossip neighbours: the next member by id, a random voter and a random other member. */
enum { NEIGHBOUR_NEXT, NEIGHBOUR_VOTER, NEIGHBOUR_OTHER, NEIGHBOURS };

struct neighbours {
	struct env *env;
	struct gossip *gossip;
	struct contacts *contacts;

	peer_id chosen[NEIGHBOURS]; /* 0 for none. Peers that choose this one are its neighbours too. */
};

/* Replace neighbours that are gone, and set each contact's rate. Call before each round of heartbeats. */
void neighbours_review(struct neighbours *neighbours);
/* The rate that this peer asks `other` for. */
enum heartbeat_rate neighbours_rate_for(const struct neighbours *neighbours, peer_id other);
/* Exchange fast heartbeats with `other` for the next seconds. */
void neighbours_keep_fast(struct neighbours *neighbours, peer_id other);
/* For this folder alone: switch a contact to the fast rate at once, until a review finds no need for it. */
void neighbours_make_fast(struct neighbours *neighbours, struct contact *contact);
void neighbours_reset(struct neighbours *neighbours);

#endif
