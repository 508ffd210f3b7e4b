/* The workload of Forsyth and Daudjee on the whole product: sharing edges with small caches read small files
 * at random, while a mirror updates them. */
#ifndef SIM_EXPERIMENTS_PATH_WORKLOAD_H
#define SIM_EXPERIMENTS_PATH_WORKLOAD_H

#include "copse/core/util/eviction_policy.h"
#include "sim/harness/experiment_run.h"

struct path_workload {
	uint32_t edges, files, data_slots, path_slots;
	struct eviction_policies eviction;
	bool zipf;
	uint32_t update_percent; /* Updates for each hundred reads. */
	usec warm_up, length;
};

/* In percent, but for the last. */
struct path_figures {
	double fresh; /* Of the reads: they gave the newest version that had been written when they began. */
	double local; /* Of the reads: they did not wait for content. */
	double walks_found; /* Of the searches. The others went round the ring. */
	double from_edges;  /* Of the content that edges received. */
	double messages;    /* For each read or update, beyond those of an idle fleet. */
};

struct path_figures path_workload_run(const struct experiment_run *experiment,
				      const struct path_workload *workload);

#endif
