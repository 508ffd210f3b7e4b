/* The nemesis, as Jepsen calls it: the part of a fault run that injects the faults. */
#ifndef COPSE_SIM_FAULTS_NEMESIS_H
#define COPSE_SIM_FAULTS_NEMESIS_H

#include "sim/faults/fault_run.h"

/* Run the cluster for `time`, with the faults of the run's profile. */
void nemesis_run(struct fault_run *run, usec time);
/* End all faults, and start every node that is not gone. */
void nemesis_stop(struct fault_run *run);

#endif
