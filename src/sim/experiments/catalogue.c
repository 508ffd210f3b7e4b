#include "sim/experiments/study.h"

#include <string.h>

static const struct experiment experiments[] = {
	{"trees", "Static trees against a ring per file: messages", study_trees},
	{"tree-shapes", "The same by degree, replicas and p: delay", study_tree_shapes},
	{"tree-churn", "The same when many peers leave at once", study_tree_churn},
	{"window", "The sliding window against SCOPE", study_window},
	{"window-churn", "The window as peers come and go", study_window_churn},
	{"migration", "Moving slow nodes down the tree", study_migration},
	{"degrees", "The automatic degree against fixed ones", study_degrees},
	{"gossip", "Push/pull gossip against push only and receiver lists", study_gossip},
	{"paths", "Path replication: freshness and hops", study_paths},
	{"eviction", "Path replication by eviction policy", study_eviction},
	{"maintainers", "Replica counts and junk under churn", study_maintainers},
	{"many-maintainers", "The same with ten times the peers", study_many_maintainers},
	{"contest", "Trees, gossip and paths on one workload", study_contest},
	{"volume", "The whole product, by the number of mirrors", study_volume},
	{"fleet", "The same with nine mirrors, and edges for the rest", study_fleet},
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
