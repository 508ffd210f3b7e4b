/* Runs in which a majority is well and the rest stay unwell. They check guarantees 13 and 14 while the faults
 * last. */
#ifndef COPSE_SIM_FAULTS_LASTING_H
#define COPSE_SIM_FAULTS_LASTING_H

#include "sim/faults/fault_run.h"

/* Make some peers unwell, let the programs work for this long, and check the volume before those peers are
 * cured. */
void lasting_run(struct fault_run *run, usec time);

#endif
