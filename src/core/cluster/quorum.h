/* What a majority of the voters say in their heartbeats. Only the voters that this peer hears are counted. */
#ifndef COPSE_CORE_CLUSTER_QUORUM_H
#define COPSE_CORE_CLUSTER_QUORUM_H

#include "core/cluster/leases.h"
#include "core/cluster/routes.h"

struct quorum {
	struct env *env;
	struct session *session;
	struct contacts *contacts;
	struct leases *leases;
	struct routes *routes;
};

/* Whether the member should be marked down: a majority suspects it, and either no voter hears it or the
 * majority has lasted for CONGESTION_MAX. */
bool quorum_suspects(struct quorum *quorum, peer_id member);
/* Whether a majority of the voters are in reach and may vote. */
bool quorum_reachable(const struct quorum *quorum);
/* Whether a majority have seen `view`, and their leases to the members that are down in it have ended. */
bool quorum_fenced(const struct quorum *quorum, struct view_version view);
/* Whether the leases of all members that are down or removed in the view in force have ended. */
bool quorum_ended_sessions_fenced(const struct quorum *quorum);

#endif
