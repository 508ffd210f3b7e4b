/* What a majority of the voters say in their heartbeats. */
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

/* Whether the voters have lost touch with the member: a majority of them, and for a time all. */
bool quorum_suspects(struct quorum *quorum, peer_id member);
/* Whether a majority of the voters have seen `view` and keep no promise to a peer that is down in it. */
bool quorum_fenced(const struct quorum *quorum, struct view_version view);
/* Whether a majority of the voters are in reach and fit to vote. */
bool quorum_reachable(const struct quorum *quorum);

/* Whether the leases of all members that the view has as down or removed have run out. */
bool quorum_ended_sessions_fenced(const struct quorum *quorum);

#endif
