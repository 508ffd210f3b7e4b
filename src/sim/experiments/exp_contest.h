/* The experiment that compares static trees, push/pull gossip and path replication on one workload, which
 * Nakashima and Fujita leave open. Each file has one writer; reads follow Zipf's law, and one operation in
 * six is an update. With a tree or with gossip every peer holds every file. With paths it caches a tenth of
 * them. */
#ifndef COPSE_SIM_EXPERIMENTS_EXP_CONTEST_H
#define COPSE_SIM_EXPERIMENTS_EXP_CONTEST_H

#include "sim/harness/experiment_run.h"

void exp_contest(struct experiment_run *run);

#endif
