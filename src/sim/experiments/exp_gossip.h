/* The experiment on push/pull gossip in section 5 of Choi et al. */
#ifndef COPSE_SIM_EXPERIMENTS_EXP_GOSSIP_H
#define COPSE_SIM_EXPERIMENTS_EXP_GOSSIP_H

#include "sim/harness/experiment_run.h"

void exp_gossip(struct experiment_run *run);

#endif
