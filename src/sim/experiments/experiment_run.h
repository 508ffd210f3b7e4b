/* What every experiment needs: a way to report, and random draws. */
#ifndef COPSE_SIM_EXPERIMENTS_EXPERIMENT_RUN_H
#define COPSE_SIM_EXPERIMENTS_EXPERIMENT_RUN_H

#include "sim/clock.h"

#include <stdio.h>

#define EACH(type, each, array) for (const type *each = array; each < array + COUNT(array); each++)

/* One experiment with one seed. */
struct experiment_run {
	uint64_t seed;
	bool small; /* For a test: the same claims on fewer peers. */
	uint32_t claims_failed;
};

void report(const struct experiment_run *run, const char *chart, const char *series, double x, double value);
/* A statement that the figures must bear out, or the experiment fails. */
void claim(struct experiment_run *run, bool is_true, const char *statement);

/* Dice that owe nothing to those of another seed or purpose. */
struct random experiment_random(const struct experiment_run *run, uint32_t purpose);
static inline double in_milliseconds(double time)
{
	return time / MILLISECONDS(1);
}

static inline double percent(double part, double whole)
{
	return whole > 0 ? 100 * part / whole : 0;
}

#endif
