/* Checks that nothing which the first release cannot read is sent or stored before the feature level allows
 * it. */
#ifndef COPSE_SIM_FAULTS_LEVEL_INVARIANTS_H
#define COPSE_SIM_FAULTS_LEVEL_INVARIANTS_H

#include "core/replica/record.h"
#include "sim/faults/fault_run.h"

void level_invariants_check_node(struct node *node);
void level_invariants_check_message(struct node *to, struct slice bytes);
void level_invariants_check_record(struct node *root, const struct record *record);

#endif
