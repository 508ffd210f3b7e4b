/* The experiments on static trees in section 4 of Nakashima and Fujita. Their unit of time is taken for a
 * second. */
#ifndef COPSE_SIM_EXPERIMENTS_EXP_TREES_H
#define COPSE_SIM_EXPERIMENTS_EXP_TREES_H

#include "sim/harness/experiment_run.h"

void exp_trees(struct experiment_run *run);
void exp_tree_shapes(struct experiment_run *run);
void exp_tree_churn(struct experiment_run *run);

#endif
