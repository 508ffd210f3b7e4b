/* Implements the experiments `paths` and `eviction`. */
#include "sim/experiments/exp_paths.h"

#include "sim/experiments/path_workload.h"

#include <stdio.h>

/* The paper has as many files as peers, and five paths for each file in a cache. */
static struct path_workload workload_of(const struct experiment_run *run, uint32_t edges)
{
	edges = run->small ? 30 : edges;
	return (struct path_workload){.edges = edges,
				      .files = edges,
				      .data_slots = 5,
				      .path_slots = 25,
				      .eviction = {EVICT_DATA_DEFAULT, EVICT_PATHS_DEFAULT},
				      .zipf = true,
				      .update_percent = 20,
				      .warm_up = MILLISECONDS(100) * edges,
				      .length = SECONDS(run->small ? 10 : 20)};
}

void exp_paths(struct experiment_run *run)
{
	static const char *const names[] = {"Zipf", "uniform", "Zipf with 5% updates"};
	struct path_figures figures[COUNT(names)];

	for (size_t i = 0; i < COUNT(names); i++) {
		struct path_workload workload = workload_of(run, 300);

		workload.zipf = i != 1;
		workload.update_percent = i == 2 ? 5 : 20;
		figures[i] = path_workload_run(run, &workload);
		report(run, "fresh reads (%)", names[i], 0, figures[i].fresh);
		report(run, "local reads (%)", names[i], 0, figures[i].local);
		report(run, "searches ended by a walk (%)", names[i], 0, figures[i].walks_found);
		report(run, "requests that go to edges (%)", names[i], 0, figures[i].from_edges);
	}
	claim(run, figures[0].fresh > 75 && figures[1].fresh > 75, "over three reads in four are fresh");
	claim(run, figures[2].fresh >= figures[0].fresh, "fewer updates leave no fewer reads fresh");
	claim(run, figures[0].local > figures[1].local, "popular files are more often at hand");
	claim(run, figures[0].from_edges > 50 && figures[1].from_edges > 50, "edges serve most requests");
}

void exp_eviction(struct experiment_run *run)
{
	static const char *const names[] = {"FIFO", "random", "LRU", "LFU", "sink first", "root first"};
	double local[COUNT(names)] = {0};

	for (enum eviction_policy policy = 0; policy < COUNT(names); policy++) {
		for (int of_paths = 0; of_paths <= !run->small; of_paths++) {
			struct path_workload workload = workload_of(run, 100);
			char series[64];

			*(of_paths ? &workload.eviction.paths : &workload.eviction.data) = policy;
			struct path_figures figures = path_workload_run(run, &workload);

			(void)snprintf(series, sizeof(series), "%s %s", of_paths ? "paths" : "data",
				       names[policy]);
			report(run, "fresh reads (%)", series, 0, figures.fresh);
			report(run, "local reads (%)", series, 0, figures.local);
			report(run, "requests that go to edges (%)", series, 0, figures.from_edges);
			local[policy] = of_paths ? local[policy] : figures.local;
		}
	}
	claim(run, local[EVICT_LFU] > local[EVICT_RANDOM],
	      "evicting by use keeps more popular files than evicting at random");
}
