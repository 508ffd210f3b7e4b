/* One run of an experiment: its seed, and the way in which it reports figures and claims. */
#ifndef COPSE_SIM_HARNESS_EXPERIMENT_RUN_H
#define COPSE_SIM_HARNESS_EXPERIMENT_RUN_H

#include "sim/clock.h"

#include <stdio.h>

#define EACH(type, each, array) for (const type *each = array; each < array + COUNT(array); each++)

struct experiment_run {
	uint64_t seed;
	bool small; /* Check the same claims on fewer peers, as the tests do. */
	uint32_t claims_failed;
};

/* Print one figure as a line of CSV. */
void report(const struct experiment_run *run, const char *chart, const char *series, double x, double value);
/* Print a statement that the figures must bear out. If they do not, the experiment fails. */
void claim(struct experiment_run *run, bool is_true, const char *statement);

/* A random generator that is independent of those for any other seed or purpose. */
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
