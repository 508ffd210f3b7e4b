/* Which pairs of peers exchange heartbeats at the fast rate. A peer wants that from the voters, from its
 * gossip neighbours, and from any peer that it is sending messages to or has not heard of lately. One end's
 * wish is enough. All other pairs use the slow rate.
 *
 * This module also decides which links stand when they are not in use. In a large volume, those are the links
 * to the voters and to the gossip neighbours, and only a peer that needs a lease has fast heartbeats with all
 * the voters. An edge has links to the voters only while it deals with the council. */
#ifndef COPSE_CORE_CLUSTER_NEIGHBOURS_H
#define COPSE_CORE_CLUSTER_NEIGHBOURS_H

#include "core/cluster/contacts.h"
#include "core/cluster/session.h"
#include "core/proto/message.h"

/* A peer chooses three gossip neighbours: the next member by id, a random voter and a random other member. */
enum { NEIGHBOUR_NEXT, NEIGHBOUR_VOTER, NEIGHBOUR_OTHER, NEIGHBOURS };

struct neighbours {
	struct env *env;
	struct session *session;
	struct gossip *gossip;
	struct contacts *contacts;

	peer_id chosen[NEIGHBOURS]; /* 0 for none. Peers that choose this one are its neighbours too. */
	usec council_needed_until;  /* On an edge: it deals with the council until then. */
	usec pulses_needed_until;   /* Until then, this member asks every voter for pulses. */
	usec majority_heard_at;
};

/* Replace neighbours that are gone, and set each contact's rate. Call before each round of heartbeats. */
void neighbours_review(struct neighbours *neighbours);
/* The part of that which decides on the standing links. */
void neighbours_choose_links(struct neighbours *neighbours);
/* The rate that this peer asks `other` for. */
enum heartbeat_rate neighbours_rate_for(const struct neighbours *neighbours, peer_id other);
/* Exchange fast heartbeats with `other` for the next seconds. */
void neighbours_keep_fast(struct neighbours *neighbours, peer_id other);
/* The same without making a link for it. */
void neighbours_hurry(struct neighbours *neighbours, struct contact *contact);
/* The pulses of one voter are not enough, so ask them all for the next seconds. */
void neighbours_need_pulses(struct neighbours *neighbours);
/* Whether this peer asks `other` for pulses. */
bool neighbours_want_pulse(const struct neighbours *neighbours, peer_id other);
/* Whether this peer is to have a lease. */
bool neighbours_need_lease(const struct neighbours *neighbours);
/* For this folder alone: switch a contact to the fast rate at once, until a review finds no need for it. */
void neighbours_make_fast(struct neighbours *neighbours, struct contact *contact);
void neighbours_reset(struct neighbours *neighbours);

#endif
