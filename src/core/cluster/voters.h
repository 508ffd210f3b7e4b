/* Which members are voters. The leader adds peers that are up, removes a peer that is leaving before it has
 * gone, and removes one that is down when there is a peer to replace it.
 *
 * Where a clean stop leaves an even number of peers, the one that stops stays a voter, as the tiebreaker. Of
 * three peers, the other two are then both needed, and any two will do once it is back. If it were removed,
 * one peer would have the only vote, and its crash would stop the two others.
 *
 * Peers that stop also stay voters as far as view_voters_min() needs them. */
#ifndef COPSE_CORE_CLUSTER_VOTERS_H
#define COPSE_CORE_CLUSTER_VOTERS_H

#include "core/cluster/council.h"

struct voters {
	struct env *env;
	struct contacts *contacts;
	struct council *council;
};

/* As the leader, take the next step towards the right set of voters. */
void voters_adjust(struct voters *voters);
/* Whether this peer, which is stopping, can go with no harm to the council. */
bool voters_allow_stop(const struct voters *voters);

#endif
