/* The nemesis, as Jepsen calls it: the part of a fault run that injects the faults. */
#ifndef COPSE_SIM_FAULTS_NEMESIS_H
#define COPSE_SIM_FAULTS_NEMESIS_H

#include "sim/faults/fault_run.h"

/* Invite, admit and start a peer of a random role. Returns NULL if the council did not decide in time. */
struct node *nemesis_admit(struct fault_run *run, struct node *through);
/* Run the cluster for `time`, with the faults of the run's profile. */
void nemesis_run(struct fault_run *run, usec time);
/* End all faults, and start every node that is not gone. */
void nemesis_stop(struct fault_run *run);

#endif
