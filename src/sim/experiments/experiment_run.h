/* What every experiment needs: a way to report, and random draws. */
#ifndef COPSE_SIM_EXPERIMENTS_EXPERIMENT_RUN_H
#define COPSE_SIM_EXPERIMENTS_EXPERIMENT_RUN_H

#include "sim/clock.h"
#include "sim/experiments/experiments.h"

#define EACH(type, each, array) for (const type *each = array; each < array + COUNT(array); each++)

void report(const struct experiment_run *run, const char *chart, const char *series, double x, double value);
/* A statement that the figures must bear out, or the experiment fails. */
void claim(struct experiment_run *run, bool is_true, const char *statement);

/* Dice that owe nothing to those of another seed or purpose. */
struct random experiment_random(const struct experiment_run *run, uint32_t purpose);
double random_fraction(struct random *random); /* Between 0 and 1, and neither. */
double random_exponential(struct random *random, double mean);
/* From 0 to count - 1, where n is as likely as 1 / (n + 1). */
uint32_t random_zipf(struct random *random, uint32_t count);
/* The ids from 1 to `count`, which the caller frees. */
peer_id *random_permutation(struct random *random, uint32_t count);

static inline double in_milliseconds(double time)
{
	return time / MILLISECONDS(1);
}

static inline double percent(double part, double whole)
{
	return whole > 0 ? 100 * part / whole : 0;
}

void exp_trees(struct experiment_run *run);
void exp_tree_shapes(struct experiment_run *run);
void exp_tree_churn(struct experiment_run *run);
void exp_window(struct experiment_run *run);
void exp_window_churn(struct experiment_run *run);
void exp_migration(struct experiment_run *run);
void exp_degrees(struct experiment_run *run);
void exp_gossip(struct experiment_run *run);
void exp_paths(struct experiment_run *run);
void exp_eviction(struct experiment_run *run);
void exp_maintainers(struct experiment_run *run);
void exp_many_maintainers(struct experiment_run *run);
void exp_contest(struct experiment_run *run);
void exp_volume(struct experiment_run *run);
void exp_fleet(struct experiment_run *run);

#endif
