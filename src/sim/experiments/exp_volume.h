/* The experiments on the whole product, on a local network. They run the same cluster as the fault runs do,
 * with its council and leases. */
#ifndef COPSE_SIM_EXPERIMENTS_EXP_VOLUME_H
#define COPSE_SIM_EXPERIMENTS_EXP_VOLUME_H

#include "sim/harness/experiment_run.h"

void exp_volume(struct experiment_run *run);

#endif
