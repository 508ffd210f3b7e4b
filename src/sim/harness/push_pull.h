/* The core's push/pull gossip, as a scheme for the gossip harness. */
#ifndef COPSE_SIM_HARNESS_PUSH_PULL_H
#define COPSE_SIM_HARNESS_PUSH_PULL_H

#include "sim/harness/gossip_harness.h"

extern const struct gossip_scheme push_pull;

#endif
