/* Counts of what happened in fault runs. One that stays at 0 shows that the runs have stopped testing
 * something. */
#ifndef COPSE_SIM_FAULTS_COVERAGE_H
#define COPSE_SIM_FAULTS_COVERAGE_H

#include "copse/core/util/base.h"

struct coverage {
	uint64_t operations, fsyncs, faults, epochs, records_lost, catchups, files_rescued, recoveries;
	uint64_t migrations, fetches, subscriptions, ephemeral_removals, rollbacks, level_rises, renewals;
	uint64_t handovers, walks_found, ring_lookups;
	uint64_t full, behind, slow_disks, withdrawals, refusals, repairs, scrubs;
	uint64_t moves, rebalancings, drains, retirements, min_copies_fsyncs, lasting_runs, long_runs;
};

void coverage_print(const struct coverage *coverage);
/* Print each count that is 0. Returns whether there is none. */
bool coverage_complete(const struct coverage *coverage);

#endif
