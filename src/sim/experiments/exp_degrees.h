/* The experiment that compares the automatic degree, which Nakashima and Fujita leave open, with fixed
 * ones. */
#ifndef COPSE_SIM_EXPERIMENTS_EXP_DEGREES_H
#define COPSE_SIM_EXPERIMENTS_EXP_DEGREES_H

#include "sim/harness/experiment_run.h"

void exp_degrees(struct experiment_run *run);

#endif
