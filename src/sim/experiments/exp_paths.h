/* The experiments on path replication in section IV of Forsyth and Daudjee, with their synthetic
 * workloads. */
#ifndef COPSE_SIM_EXPERIMENTS_EXP_PATHS_H
#define COPSE_SIM_EXPERIMENTS_EXP_PATHS_H

#include "sim/harness/experiment_run.h"

void exp_paths(struct experiment_run *run);
void exp_eviction(struct experiment_run *run);

#endif
