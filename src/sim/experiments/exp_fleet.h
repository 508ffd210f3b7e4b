/* The whole product with nine mirrors: thousands of sharing edges, and edges that come once. */
#ifndef SIM_EXPERIMENTS_EXP_FLEET_H
#define SIM_EXPERIMENTS_EXP_FLEET_H

#include "sim/harness/experiment_run.h"

void exp_fleet(struct experiment_run *run);
void exp_runners(struct experiment_run *run);

#endif
