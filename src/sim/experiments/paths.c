/* Section IV of Forsyth and Daudjee, with their synthetic workloads. */
#include "sim/experiments/trails.h"

#define PEERS 10000
#define WARM_UP 500 /* Cycles. */
#define LENGTH 200

struct workload {
	const char *name;
	bool zipf;
	uint32_t update_percent;
};

static const struct workload workloads[] = {
	{"Zipf", true, 20}, {"uniform", false, 20}, {"Zipf with 5% updates", true, 5}};

/* Leaves the tally, and frees the rest. */
static void run(const struct study *study, struct trails *trails, const struct workload *workload)
{
	struct random random = study_random(study, 1);
	uint32_t warm_up = study->small ? WARM_UP / 4 : WARM_UP;

	trails->random = study_random(study, 0);
	trails_open(trails);
	for (uint32_t cycle = 0; cycle < warm_up + LENGTH; cycle++) {
		if (cycle == warm_up)
			trails->tally = (struct trail_tally){0};
		for (uint32_t read = 0; read < trails->peers / 100; read++) {
			peer_id reader = (peer_id)random_between(&random, 1, trails->peers);

			trails_read(trails, reader,
				    workload->zipf ? draw_zipf(&random, trails->items)
						   : (uint32_t)random_below(&random, trails->items));
			if (random_percent(&random, workload->update_percent))
				trails_update(trails, (uint32_t)random_below(&random, trails->items));
		}
		trails_cycle(trails);
	}
	trails_close(trails);
}

static double fresh(const struct trails *trails)
{
	return percent((double)trails->tally.fresh, (double)trails->tally.reads);
}

/* The paper's system, with everything divided by `shrink`. */
static struct trails system_of(uint32_t data_slots, uint32_t shrink)
{
	return (struct trails){.peers = PEERS / shrink,
			       .items = PEERS / shrink,
			       .data_slots = data_slots / shrink,
			       .path_slots = 5 * data_slots / shrink,
			       .data_policy = EVICT_DATA_DEFAULT,
			       .path_policy = EVICT_PATHS_DEFAULT};
}

void study_paths(struct study *study)
{
	double freshness[COUNT(workloads)], hops[COUNT(workloads)];

	for (size_t i = 0; i < COUNT(workloads); i++) {
		struct trails trails = system_of(25, study->small ? 10 : 1);

		run(study, &trails, &workloads[i]);
		report(study, "fresh reads (%)", workloads[i].name, 0, freshness[i] = fresh(&trails));
		report(study, "reads within one version (%)", workloads[i].name, 0,
		       percent((double)trails.tally.within_one, (double)trails.tally.reads));
		report(study, "median hops", workloads[i].name, 0, hops[i] = trails_median_hops(&trails));
	}
	claim(study, freshness[0] > 75 && freshness[1] > 75, "over three reads in four are fresh");
	claim(study, freshness[2] > freshness[0], "fewer updates leave more reads fresh");
	claim(study, hops[0] < hops[1], "popular items are found in fewer hops");
}

void study_eviction(struct study *study)
{
	static const char *const names[] = {"FIFO", "random", "LRU", "LFU", "sink first", "root first"};
	static const enum eviction_policy for_data[] = {EVICT_RANDOM, EVICT_ROOT_FIRST, EVICT_FIFO};
	static const enum eviction_policy for_paths[] = {EVICT_LFU, EVICT_RANDOM, EVICT_SINK_FIRST,
							 EVICT_FIFO, EVICT_LRU};
	double table[COUNT(names)][COUNT(names)] = {0};

	EACH (enum eviction_policy, data, for_data)
		EACH (enum eviction_policy, paths, for_paths) {
			struct trails trails = system_of(50, study->small ? 10 : 5);
			char chart[64];

			if (study->small &&
			    *paths != (*data == EVICT_RANDOM ? EVICT_RANDOM : EVICT_PATHS_DEFAULT))
				continue;
			trails.data_policy = *data;
			trails.path_policy = *paths;
			run(study, &trails, workloads);
			(void)snprintf(chart, sizeof(chart), "fresh reads with data evicted %s (%%)",
				       names[*data]);
			report(study, chart, names[*paths], 0, table[*data][*paths] = fresh(&trails));
		}
	claim(study, table[EVICT_DATA_DEFAULT][EVICT_PATHS_DEFAULT] > table[EVICT_RANDOM][EVICT_RANDOM],
	      "the default pair keeps reads fresher than random eviction");
}
