/* Checks of what must be true at every instant of a fault run. */
#ifndef COPSE_SIM_FAULTS_INVARIANTS_H
#define COPSE_SIM_FAULTS_INVARIANTS_H

#include "sim/faults/fault_run.h"

void invariants_check_node(struct node *node);
/* Compare every file of a replica with what its root had at the same record. */
void invariants_check_replica(struct fault_run *run, struct node *node);
void invariants_check_file(struct fault_run *run, struct node *node, file_id file);
/* An fsync has returned that covers this record. */
void invariants_check_durable(struct fault_run *run, struct stamp stamp);

#endif
