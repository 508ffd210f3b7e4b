/* The clients of a fault run: programs on each peer that make random calls, and note the results. */
#ifndef COPSE_SIM_FAULTS_WORKLOAD_H
#define COPSE_SIM_FAULTS_WORKLOAD_H

#include "sim/faults/fault_run.h"

/* Create the counter on the founder. */
void workload_prepare(struct fault_run *run);
void workload_start(struct fault_run *run, struct node *node);
bool workload_idle(const struct fault_run *run);
/* Have a client whose call has returned make its next one after a random pause. */
void workload_schedule(struct client *client);

#endif
