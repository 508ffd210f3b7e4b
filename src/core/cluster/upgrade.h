/* Raising the feature level once every member allows it. level.h describes the steps. */
#ifndef COPSE_CORE_CLUSTER_UPGRADE_H
#define COPSE_CORE_CLUSTER_UPGRADE_H

#include "core/cluster/council.h"

struct upgrade {
	struct env *env;
	struct session *session;
	struct contacts *contacts;
	struct council *council;
};

/* The newest level that a member knows, by its heartbeats or else its last session; or UNKNOWN. */
int64_t upgrade_level_known_by(const struct upgrade *upgrade, peer_id member);
/* Whether the member keeps the volume from rising to the newest level that this peer knows. */
bool upgrade_held_back_by(const struct upgrade *upgrade, peer_id member);
/* As the leader, propose the next level if it is due. */
void upgrade_propose(struct upgrade *upgrade);

#endif
