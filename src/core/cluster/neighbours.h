/* Which peers get every heartbeat: the voters, the gossip neighbours, and any that this peer is exchanging
 * messages with or has had no recent word of. Either end can ask for it. Other pairs exchange few. */
#ifndef COPSE_CORE_CLUSTER_NEIGHBOURS_H
#define COPSE_CORE_CLUSTER_NEIGHBOURS_H

#include "core/cluster/contacts.h"
#include "core/proto/message.h"

enum { NEIGHBOUR_NEXT, NEIGHBOUR_VOTER, NEIGHBOUR_OTHER, NEIGHBOURS };

struct neighbours {
	struct env *env;
	struct gossip *gossip;
	struct contacts *contacts;

	peer_id chosen[NEIGHBOURS]; /* For gossip. Those that choose this peer are neighbours too. */
};

void neighbours_review(struct neighbours *neighbours);
enum heartbeat_rate neighbours_rate_for(const struct neighbours *neighbours, peer_id other);
/* Keep in close touch with it for the next seconds. */
void neighbours_keep_fast(struct neighbours *neighbours, peer_id other);
void neighbours_make_fast(struct neighbours *neighbours, struct contact *contact);

void neighbours_reset(struct neighbours *neighbours);

#endif
