/* Which members are voters. Seats go to peers that are up, are taken from those that leave before they
 * are gone, and from dead ones when there is a peer to replace them.
 *
 * Where a clean stop leaves an even number of peers, the one that stops keeps its seat as the tiebreaker. Of
 * three peers, the other two are then both needed, and any two will do once it is back. If its seat were
 * taken, one peer would hold the only vote, and its crash would stop the two others. */
#ifndef COPSE_CORE_CLUSTER_VOTERS_H
#define COPSE_CORE_CLUSTER_VOTERS_H

#include "core/cluster/council.h"

struct voters {
	struct env *env;
	struct contacts *contacts;
	struct council *council;
};

/* voters.c: as the leader, take the next step towards the right set of voters. */
void voters_adjust(struct voters *voters);
/* Whether this peer, which is stopping, can go with no harm to the council. */
bool voters_can_spare_self(const struct voters *voters);

#endif
