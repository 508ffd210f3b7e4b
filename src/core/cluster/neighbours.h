/* Which peers get every heartbeat: the voters, the gossip neighbours, and any that this peer is exchanging
 * messages with or has had no recent word of. Either end can ask for it. Other pairs exchange few. */
#ifndef COPSE_CORE_CLUSTER_NEIGHBOURS_H
#define COPSE_CORE_CLUSTER_NEIGHBOURS_H

#include "core/proto/message.h"

struct contact;
struct peer;

enum { NEIGHBOUR_NEXT, NEIGHBOUR_VOTER, NEIGHBOUR_OTHER, NEIGHBOURS };

void neighbours_review(struct peer *peer);
enum heartbeat_rate neighbours_rate_for(const struct peer *peer, peer_id other);
/* Keep in close touch with it for the next seconds. */
void neighbours_keep_fast(struct peer *peer, peer_id other);
void contact_make_fast(struct peer *peer, struct contact *contact);

#endif
