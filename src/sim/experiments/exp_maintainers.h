/* The experiments in section 7.1 of Leng et al., on src/core/fleet/maintainer.c. As there, no network is
 * simulated: draws are uniform, messages take no time, and the totals come every five minutes and are five
 * minutes old. */
#ifndef COPSE_SIM_EXPERIMENTS_EXP_MAINTAINERS_H
#define COPSE_SIM_EXPERIMENTS_EXP_MAINTAINERS_H

#include "sim/harness/experiment_run.h"

void exp_many_maintainers(struct experiment_run *run);

#endif
