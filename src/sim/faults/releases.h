/* Mixed releases in a fault run: peers of the first release are upgraded and rolled back at restarts. */
#ifndef COPSE_SIM_FAULTS_RELEASES_H
#define COPSE_SIM_FAULTS_RELEASES_H

#include "sim/faults/fault_run.h"

void releases_begin(struct fault_run *run);
uint32_t releases_draw_level(struct fault_run *run); /* For a peer that joins. */
/* Start a node, perhaps of another release than last time. */
void releases_start_node(struct fault_run *run, struct node *node);
/* Upgrade all nodes, and take some back just as the level is about to rise. */
void releases_upgrade_and_roll_back(struct fault_run *run);
/* Once the faults have ended: in most storms, upgrade the rest and see the level rise. */
void releases_finish(struct fault_run *run);

#endif
