/* `copse recover`: founding a new council after a majority is lost for good. */
#ifndef COPSE_CORE_CLUSTER_RECOVERY_H
#define COPSE_CORE_CLUSTER_RECOVERY_H

#include "core/cluster/council.h"
#include "core/cluster/quorum.h"
#include "core/runtime/calls.h"

struct recovery {
	struct env *env;
	struct calls *calls;
	struct session *session;
	struct contacts *contacts;
	struct leases *leases;
	struct quorum *quorum;
	struct council *council;
};

/* Whether `root` is the root of a stream with no keeper in reach, so that a recovery could lose synced
 * writes. */
bool recovery_loses_writes(struct recovery *recovery, peer_id root);
/* See peer_recover(). */
void recovery_start(struct recovery *recovery, struct call *call);

#endif
