/* Implements the experiments `paths` and `eviction` on the path harness. */
#include "sim/experiments/exp_paths.h"

#include "sim/experiments/distributions.h"
#include "sim/experiments/path_harness.h"

#define PEERS 10000
#define WARM_UP 500 /* In cycles, as is LENGTH. */
#define LENGTH 200

struct workload {
	const char *name;
	bool zipf;
	uint32_t update_percent;
};

static const struct workload workloads[] = {
	{"Zipf", true, 20}, {"uniform", false, 20}, {"Zipf with 5% updates", true, 5}};

/* Open the harness, run the workload, and close it. Its counts remain valid. */
static void run_workload(const struct experiment_run *run, struct path_harness *harness,
			 const struct workload *workload)
{
	struct random random = experiment_random(run, 1);
	uint32_t warm_up = run->small ? WARM_UP / 4 : WARM_UP;

	harness->random = experiment_random(run, 0);
	path_harness_open(harness);
	for (uint32_t cycle = 0; cycle < warm_up + LENGTH; cycle++) {
		if (cycle == warm_up)
			harness->counts = (struct path_counts){0};
		for (uint32_t read = 0; read < harness->peers / 100; read++) {
			peer_id reader = (peer_id)random_between(&random, 1, harness->peers);

			path_harness_read(harness, reader,
					  workload->zipf ? random_zipf(&random, harness->items)
							 : (uint32_t)random_below(&random, harness->items));
			if (random_percent(&random, workload->update_percent))
				path_harness_update(harness, (uint32_t)random_below(&random, harness->items));
		}
		path_harness_cycle(harness);
	}
	path_harness_close(harness);
}

static double fresh(const struct path_harness *harness)
{
	return percent((double)harness->counts.fresh, (double)harness->counts.reads);
}

/* The paper's system, with everything divided by `shrink`. */
static struct path_harness system_of(uint32_t data_slots, uint32_t shrink)
{
	return (struct path_harness){.peers = PEERS / shrink,
				     .items = PEERS / shrink,
				     .data_slots = data_slots / shrink,
				     .path_slots = 5 * data_slots / shrink,
				     .data_policy = EVICT_DATA_DEFAULT,
				     .path_policy = EVICT_PATHS_DEFAULT};
}

void exp_paths(struct experiment_run *run)
{
	double freshness[COUNT(workloads)], hops[COUNT(workloads)];

	for (size_t i = 0; i < COUNT(workloads); i++) {
		struct path_harness harness = system_of(25, run->small ? 10 : 1);

		run_workload(run, &harness, &workloads[i]);
		report(run, "fresh reads (%)", workloads[i].name, 0, freshness[i] = fresh(&harness));
		report(run, "reads within one version (%)", workloads[i].name, 0,
		       percent((double)harness.counts.within_one, (double)harness.counts.reads));
		report(run, "median hops", workloads[i].name, 0,
		       hops[i] = path_harness_median_hops(&harness));
	}
	claim(run, freshness[0] > 75 && freshness[1] > 75, "over three reads in four are fresh");
	claim(run, freshness[2] > freshness[0], "fewer updates leave more reads fresh");
	claim(run, hops[0] < hops[1], "popular items are found in fewer hops");
}

void exp_eviction(struct experiment_run *run)
{
	static const char *const names[] = {"FIFO", "random", "LRU", "LFU", "sink first", "root first"};
	static const enum eviction_policy for_data[] = {EVICT_RANDOM, EVICT_ROOT_FIRST, EVICT_FIFO};
	static const enum eviction_policy for_paths[] = {EVICT_LFU, EVICT_RANDOM, EVICT_SINK_FIRST,
							 EVICT_FIFO, EVICT_LRU};
	double table[COUNT(names)][COUNT(names)] = {0};

	EACH (enum eviction_policy, data, for_data)
		EACH (enum eviction_policy, paths, for_paths) {
			struct path_harness harness = system_of(50, run->small ? 10 : 5);
			char chart[64];

			if (run->small &&
			    *paths != (*data == EVICT_RANDOM ? EVICT_RANDOM : EVICT_PATHS_DEFAULT))
				continue;
			harness.data_policy = *data;
			harness.path_policy = *paths;
			run_workload(run, &harness, workloads);
			(void)snprintf(chart, sizeof(chart), "fresh reads with data evicted %s (%%)",
				       names[*data]);
			report(run, chart, names[*paths], 0, table[*data][*paths] = fresh(&harness));
		}
	claim(run, table[EVICT_DATA_DEFAULT][EVICT_PATHS_DEFAULT] > table[EVICT_RANDOM][EVICT_RANDOM],
	      "the default pair keeps reads fresher than random eviction");
}
