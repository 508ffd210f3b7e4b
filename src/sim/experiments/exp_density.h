/* The maintainers of Leng et al. in the whole product: files of lifetime `mount` in a fleet with churn. */
#ifndef SIM_EXPERIMENTS_EXP_DENSITY_H
#define SIM_EXPERIMENTS_EXP_DENSITY_H

#include "sim/harness/experiment_run.h"

void exp_density(struct experiment_run *run);

#endif
