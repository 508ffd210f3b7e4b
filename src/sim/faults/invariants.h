/* Checks of what must be true at every instant of a fault run. */
#ifndef COPSE_SIM_FAULTS_INVARIANTS_H
#define COPSE_SIM_FAULTS_INVARIANTS_H

#include "sim/faults/fault_run.h"

/* Check a node that has just run: its view, its memory, its level and the causal order of what it shows. */
void invariants_check_node(struct node *node);
/* Compare every file of a replica with what its root had at the same record. */
void invariants_check_replica(struct fault_run *run, struct node *node);
/* Check a file that a client reads: its content, its version, its staleness and its lag. */
void invariants_check_file(struct fault_run *run, struct node *node, file_id file);
/* Check that every keeper has a record on its disk, after an fsync that covers it has returned. */
void invariants_check_durable(struct fault_run *run, struct stamp stamp);
/* Check that the node whose fsync has returned has the record on its own disk too. */
void invariants_check_own_disk(struct fault_run *run, const struct client *client, struct stamp stamp);

#endif
