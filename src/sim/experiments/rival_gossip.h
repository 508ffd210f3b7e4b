/* The two rivals of Choi et al. Push only floods an update to all neighbours. The other sends it only to
 * those that are not on its list of receivers, and pulls as push/pull does; here its pulls take no time. */
#ifndef COPSE_SIM_EXPERIMENTS_RIVAL_GOSSIP_H
#define COPSE_SIM_EXPERIMENTS_RIVAL_GOSSIP_H

#include "sim/experiments/gossip_harness.h"

extern const struct gossip_scheme push_only, receiver_lists;

#endif
