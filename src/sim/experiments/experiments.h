/* The papers' experiments, and some of our own, on the modules of src/core. See docs/experiments.md. */
#ifndef COPSE_SIM_EXPERIMENTS_EXPERIMENTS_H
#define COPSE_SIM_EXPERIMENTS_EXPERIMENTS_H

#include "sim/harness/experiment_run.h"

#include <stdio.h>

struct experiment {
	const char *name, *summary;
	/* Prints a line of CSV for each figure: chart, series, x, seed and value. */
	void (*run)(struct experiment_run *run);
};

const struct experiment *experiment_find(const char *name); /* NULL if there is none. */
void experiments_list(FILE *out);

#endif
