/* The experiments on the sliding window in section 4 of Hu, Bhuyan and Feng. Their time slot is taken for a
 * millisecond. */
#ifndef COPSE_SIM_EXPERIMENTS_EXP_WINDOW_H
#define COPSE_SIM_EXPERIMENTS_EXP_WINDOW_H

#include "sim/harness/experiment_run.h"

void exp_window(struct experiment_run *run);
void exp_window_churn(struct experiment_run *run);
void exp_migration(struct experiment_run *run);

#endif
