/* Checks of what must be true once the faults have ended. */
#ifndef COPSE_SIM_FAULTS_FINAL_CHECKS_H
#define COPSE_SIM_FAULTS_FINAL_CHECKS_H

#include "sim/faults/fault_run.h"

void final_checks_run(struct fault_run *run);

#endif
