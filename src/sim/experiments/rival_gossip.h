/* The two rival schemes of Choi et al., for the gossip harness. Push only floods an update to all neighbours.
 * Receiver lists send it only to those that are not on its list of receivers, and pull as push/pull does;
 * here their pulls take no time. */
#ifndef COPSE_SIM_EXPERIMENTS_RIVAL_GOSSIP_H
#define COPSE_SIM_EXPERIMENTS_RIVAL_GOSSIP_H

#include "sim/harness/gossip_harness.h"

extern const struct gossip_scheme push_only, receiver_lists;

#endif
