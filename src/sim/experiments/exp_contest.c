/* Implements the experiment `contest` by giving the three harnesses the same reads and updates. */
#include "sim/experiments/exp_contest.h"

#include "sim/experiments/distributions.h"
#include "sim/experiments/gossip_harness.h"
#include "sim/experiments/path_harness.h"
#include "sim/experiments/push_pull.h"
#include "sim/experiments/tree_harness.h"

#define MIN_LATENCY MILLISECONDS(10)
#define MAX_LATENCY MILLISECONDS(50)
#define CYCLE MILLISECONDS(30) /* A cycle is one hop, at the mean latency. */
#define READS_A_CYCLE 3
#define UPDATE_PERCENT 20 /* Updates for each hundred reads. */
#define FILES 100
#define DEGREE 8
#define WARM_UP 1000 /* The cycles in which the caches fill. */
#define LENGTH 1000

enum approach { TREES, GOSSIP, PATHS, APPROACHES };

struct contest {
	uint32_t peers;
	struct net_model net;
	struct tree_harness trees;
	struct gossip_harness gossip;
	struct path_harness paths;
	struct random random;
	uint32_t versions[FILES];
	double reads, updates, stale[APPROACHES];
};

static void operate(struct contest *contest, bool counted)
{
	peer_id reader = (peer_id)random_between(&contest->random, 1, contest->peers);
	uint32_t file = random_zipf(&contest->random, FILES),
		 updated = (uint32_t)random_below(&contest->random, FILES);
	bool updating = random_percent(&contest->random, UPDATE_PERCENT);

	path_harness_read(&contest->paths, reader, file);
	if (updating)
		path_harness_update(&contest->paths, updated);
	if (!counted)
		return;
	contest->reads++;
	contest->stale[TREES] +=
		tree_harness_stream(&contest->trees.files[file], reader)->applied < contest->versions[file];
	contest->stale[GOSSIP] +=
		push_pull.known(&contest->gossip, reader, file + 1) < contest->versions[file];
	if (updating) {
		contest->updates++;
		contest->versions[updated]++;
		tree_harness_update(&contest->trees.files[updated], updated + 1);
		gossip_harness_publish(&contest->gossip, updated + 1);
	}
	clock_run(&contest->net.clock, CYCLE / READS_A_CYCLE);
}

static void work(struct contest *contest, uint32_t cycles, bool counted)
{
	for (; cycles > 0; cycles--) {
		for (int i = 0; i < READS_A_CYCLE; i++)
			operate(contest, counted);
		path_harness_cycle(&contest->paths);
	}
}

static void prepare(struct contest *contest, const struct experiment_run *run)
{
	net_model_open(&contest->net, run,
		       (struct net_params){contest->peers, MIN_LATENCY, MAX_LATENCY, MIB});
	contest->trees = (struct tree_harness){
		.net = &contest->net, .policy = {.degree = DEGREE, .window = POLICY_AUTO}, .update_size = 4};
	tree_harness_open(&contest->trees, FILES);
	contest->trees.batch_delay =
		MILLISECONDS(200); /* Batching while the trees grow saves notices of their size. */
	for (uint32_t i = 0; i < contest->peers; i++) {
		for (uint32_t file = 0; file < FILES; file++)
			tree_harness_add_replica(&contest->trees.files[file], (file + i) % contest->peers + 1,
						 file + 1, false);
		clock_run(&contest->net.clock, MILLISECONDS(5));
	}
	clock_run(&contest->net.clock, SECONDS(100));
	contest->trees.batch_delay = 0;
	contest->gossip = (struct gossip_harness){.scheme = &push_pull, .net = &contest->net};
	gossip_harness_open(&contest->gossip);
	contest->paths = (struct path_harness){.peers = contest->peers,
					       .items = FILES,
					       .data_slots = FILES / 10,
					       .path_slots = FILES / 2,
					       .data_policy = EVICT_DATA_DEFAULT,
					       .path_policy = EVICT_PATHS_DEFAULT,
					       .random = experiment_random(run, 2)};
	path_harness_open(&contest->paths);
	work(contest, run->small ? WARM_UP / 4 : WARM_UP, false);
	contest->paths.counts = (struct path_counts){0};
}

void exp_contest(struct experiment_run *run)
{
	static const char *const names[APPROACHES] = {"static trees", "gossip", "paths"};
	struct contest contest = {.peers = run->small ? FILES : 500, .random = experiment_random(run, 1)};
	const struct path_counts *counts = &contest.paths.counts;
	double delays[APPROACHES] = {0};

	prepare(&contest, run);
	uint64_t building = tree_harness_messages(&contest.trees);

	work(&contest, LENGTH, true);
	clock_run(&contest.net.clock, SECONDS(1));
	for (uint32_t file = 0; file < FILES; file++) {
		double weight = contest.versions[file] / contest.updates;

		delays[TREES] +=
			weight * timeline_delays(&contest.trees.files[file].timeline, 0, NEVER).to_each;
		delays[GOSSIP] +=
			weight * timeline_delays(&contest.gossip.timelines[file + 1], 0, NEVER).to_each;
	}
	delays[PATHS] = (double)counts->refresh_cycles * CYCLE / (double)counts->refreshed;
	contest.stale[PATHS] = contest.reads * (1 - (double)counts->fresh / (double)counts->reads);
	uint64_t messages[APPROACHES] = {tree_harness_messages(&contest.trees) - building,
					 contest.gossip.messages, counts->messages};

	for (enum approach approach = TREES; approach < APPROACHES; approach++) {
		report(run, "messages an operation", names[approach], 0,
		       (double)messages[approach] / (contest.reads + contest.updates));
		report(run, "delay to a replica (ms)", names[approach], 0, in_milliseconds(delays[approach]));
		report(run, "stale reads (%)", names[approach], 0,
		       percent(contest.stale[approach], contest.reads));
	}
	report(run, "reads that search (%)", names[PATHS], 0,
	       100 - percent((double)counts->local, (double)counts->reads));
	claim(run, messages[TREES] < messages[GOSSIP], "trees take fewer messages than gossip");
	claim(run, contest.stale[TREES] < contest.stale[PATHS], "trees leave fewer reads stale than paths");
	path_harness_close(&contest.paths);
	gossip_harness_close(&contest.gossip);
	tree_harness_close(&contest.trees);
	net_model_close(&contest.net);
}
