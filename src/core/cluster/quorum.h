/* What a majority of the voters say in their heartbeats. */
#ifndef COPSE_CORE_CLUSTER_QUORUM_H
#define COPSE_CORE_CLUSTER_QUORUM_H

#include "copse/core/model/view.h"

struct peer;

/* Whether the voters have lost touch with the member: a majority of them, and for a time all. */
bool quorum_suspects(struct peer *peer, peer_id member);
/* Whether a majority of the voters have seen `view` and keep no promise to a peer that is down in it. */
bool quorum_fenced(const struct peer *peer, struct view_version view);
/* Whether a majority of the voters are in reach and fit to vote. */
bool quorum_reachable(const struct peer *peer);

#endif
