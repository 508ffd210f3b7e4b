/* The duties of the council's leader: it marks silent members as down, which starts a failover, adjusts the
 * voters, and raises the feature level. */
#ifndef COPSE_CORE_CLUSTER_LEADER_H
#define COPSE_CORE_CLUSTER_LEADER_H

#include <stdbool.h>
#include <stdint.h>

struct peer;

void leader_run(struct peer *peer);

#endif
