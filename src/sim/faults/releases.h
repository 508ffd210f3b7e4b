/* Mixed releases in a fault run: peers of the first release are upgraded and rolled back at restarts. */
#ifndef COPSE_SIM_FAULTS_RELEASES_H
#define COPSE_SIM_FAULTS_RELEASES_H

#include "sim/faults/fault_run.h"

void releases_begin(struct fault_run *run);
uint32_t releases_draw_level(struct fault_run *run); /* The newest level that a joining peer knows. */
/* Start a node, perhaps with another release than last time. */
void releases_start_node(struct fault_run *run, struct node *node);
/* Upgrade all nodes, and roll some back just as the level is about to rise. */
void releases_upgrade_and_roll_back(struct fault_run *run);
/* Call this once the faults have ended. In most runs with FAULTS_ALL it upgrades the remaining nodes, and
 * checks that the level rises. */
void releases_finish(struct fault_run *run);

#endif
