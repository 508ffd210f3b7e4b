/* The whole product, council and leases included, as the fault runs have it, on a local network. */
#ifndef COPSE_SIM_EXPERIMENTS_EXP_VOLUME_H
#define COPSE_SIM_EXPERIMENTS_EXP_VOLUME_H

#include "sim/experiments/experiment_run.h"

void exp_volume(struct experiment_run *run);
void exp_fleet(struct experiment_run *run);

#endif
