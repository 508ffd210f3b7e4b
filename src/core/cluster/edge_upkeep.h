/* The leader's duties towards edges: it ends the sessions of those that are silent, marks as down those whose
 * host is gone, forgets ephemeral ones that have long been away, and has certificates renewed. */
#ifndef COPSE_CORE_CLUSTER_EDGE_UPKEEP_H
#define COPSE_CORE_CLUSTER_EDGE_UPKEEP_H

#include "core/cluster/council.h"
#include "core/cluster/quorum.h"
#include "core/util/id_map.h"

#define EDGE_MOVE_TIME SECONDS(3) /* An edge has this long to find another host before it counts as down. */
#define EDGE_FORGET_TIME SECONDS(300) /* An ephemeral edge is forgotten when it has been away this long. */

struct edge_upkeep {
	struct env *env;
	struct quorum *quorum;
	struct council *council;

	struct retry session_retry;
	usec review_due, renewal_due;
	struct id_map away; /* By edge: in how many reviews in a row it has been away, or without its host. */
};

/* Call on every tick. It does nothing unless this peer is the leader. */
void edge_upkeep_tick(struct edge_upkeep *upkeep);
void edge_upkeep_close(struct edge_upkeep *upkeep);

#endif
