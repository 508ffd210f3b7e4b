/* The duties of the council's leader: it marks silent members as down, which starts a failover, removes those
 * that are drained, adjusts the voters, and raises the feature level. */
#ifndef COPSE_CORE_CLUSTER_LEADER_H
#define COPSE_CORE_CLUSTER_LEADER_H

#include "core/cluster/quorum.h"
#include "core/cluster/upgrade.h"
#include "core/cluster/voters.h"

struct leader {
	struct env *env;
	struct contacts *contacts;
	struct quorum *quorum;
	struct council *council;
	struct voters *voters;
	struct upgrade *upgrade;

	struct retry failure_retry; /* For marking members as down. */
	struct retry drained_retry;
};

/* Does nothing unless this peer is the leader. */
void leader_run(struct leader *leader);

#endif
