/* What every experiment needs: a way to report, and random draws. */
#ifndef COPSE_SIM_STUDY_H
#define COPSE_SIM_STUDY_H

#include "sim/clock.h"
#include "sim/experiments/experiments.h"

#define EACH(type, each, array) for (const type *each = array; each < array + COUNT(array); each++)

void report(const struct study *study, const char *chart, const char *series, double x, double value);
/* A statement that the figures must bear out, or the experiment fails. */
void claim(struct study *study, bool holds, const char *statement);

/* Dice that owe nothing to those of another seed or purpose. */
struct random study_random(const struct study *study, uint32_t purpose);
double draw_fraction(struct random *random); /* Between 0 and 1, and neither. */
double draw_exponential(struct random *random, double mean);
/* From 0 to count - 1, where n is as likely as 1 / (n + 1). */
uint32_t draw_zipf(struct random *random, uint32_t count);
/* The ids from 1 to `count`, which the caller frees. */
peer_id *draw_order(struct random *random, uint32_t count);

void clock_run(struct clock *clock, usec time);

static inline double in_milliseconds(double time)
{
	return time / MILLISECONDS(1);
}

static inline double percent(double part, double whole)
{
	return whole > 0 ? 100 * part / whole : 0;
}

void study_trees(struct study *study);
void study_tree_shapes(struct study *study);
void study_tree_churn(struct study *study);
void study_window(struct study *study);
void study_window_churn(struct study *study);
void study_migration(struct study *study);
void study_degrees(struct study *study);
void study_gossip(struct study *study);
void study_paths(struct study *study);
void study_eviction(struct study *study);
void study_maintainers(struct study *study);
void study_many_maintainers(struct study *study);
void study_contest(struct study *study);
void study_volume(struct study *study);
void study_fleet(struct study *study);

#endif
