/* The papers' experiments, and some of our own, on the modules of src/core. See docs/experiments.md. */
#ifndef COPSE_SIM_EXPERIMENTS_EXPERIMENTS_H
#define COPSE_SIM_EXPERIMENTS_EXPERIMENTS_H

#include "copse/core/util/base.h"

#include <stdio.h>

/* One experiment with one seed. */
struct experiment_run {
	uint64_t seed;
	bool small; /* For a test: the same claims on fewer peers. */
	uint32_t claims_failed;
};

struct experiment {
	const char *name, *summary;
	/* Prints a line of CSV for each figure: chart, series, x, seed and value. */
	void (*run)(struct experiment_run *run);
};

const struct experiment *experiment_find(const char *name); /* Or NULL. */
void experiments_list(FILE *out);

#endif
