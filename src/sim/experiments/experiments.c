/* Implements the table of experiments. */
#include "sim/experiments/experiments.h"

#include "sim/experiments/exp_contest.h"
#include "sim/experiments/exp_degrees.h"
#include "sim/experiments/exp_density.h"
#include "sim/experiments/exp_fleet.h"
#include "sim/experiments/exp_gossip.h"
#include "sim/experiments/exp_maintainers.h"
#include "sim/experiments/exp_paths.h"
#include "sim/experiments/exp_trees.h"
#include "sim/experiments/exp_volume.h"
#include "sim/experiments/exp_window.h"

#include <string.h>

static const struct experiment experiments[] = {
	{"trees", "Static trees against a ring per file: messages", exp_trees},
	{"tree-shapes", "The same by degree, replicas and p: delay", exp_tree_shapes},
	{"tree-churn", "The same when many peers leave at once", exp_tree_churn},
	{"window", "The sliding window against SCOPE", exp_window},
	{"window-churn", "The window as peers come and go", exp_window_churn},
	{"migration", "Moving slow nodes down the tree", exp_migration},
	{"degrees", "The automatic degree against fixed ones", exp_degrees},
	{"gossip", "Push/pull gossip against push only and receiver lists", exp_gossip},
	{"paths", "Path replication: freshness and searches", exp_paths},
	{"eviction", "Path replication by eviction policy", exp_eviction},
	{"maintainers", "Files at their density in a fleet with churn", exp_density},
	{"many-maintainers", "The maintainers alone, on 10,000 peers for hours", exp_many_maintainers},
	{"contest", "Trees, gossip and paths on one workload", exp_contest},
	{"volume", "The whole product, by the number of mirrors", exp_volume},
	{"fleet", "Nine mirrors and thousands of sharing edges", exp_fleet},
	{"runners", "Edges that join, write and leave for good", exp_runners},
};

const struct experiment *experiment_find(const char *name)
{
	EACH (struct experiment, experiment, experiments)
		if (strcmp(experiment->name, name) == 0)
			return experiment;
	return NULL;
}

void experiments_list(FILE *out)
{
	EACH (struct experiment, experiment, experiments)
		(void)fprintf(out, "  %-18s%s\n", experiment->name, experiment->summary);
}
