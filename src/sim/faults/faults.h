/* A fault run: file operations from all peers, mixed with faults, and checked against the guarantees.
 * All of it follows from the seed. */
#ifndef COPSE_SIM_FAULTS_FAULTS_H
#define COPSE_SIM_FAULTS_FAULTS_H

#include "sim/faults/coverage.h"

/* Make one run, and add its counts to `coverage`. A broken guarantee is printed, and ends the process with
 * status 1. */
void faults_run_seed(uint64_t seed, bool verbose, struct coverage *coverage);

#endif
