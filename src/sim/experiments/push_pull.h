/* The core's push/pull gossip, as a scheme for the gossip harness. */
#ifndef COPSE_SIM_EXPERIMENTS_PUSH_PULL_H
#define COPSE_SIM_EXPERIMENTS_PUSH_PULL_H

#include "sim/experiments/gossip_harness.h"

extern const struct gossip_scheme push_pull;

#endif
