/* Implements the experiment `contest` by giving two harnesses and a fleet the same mix of reads and
 * updates. */
#include "sim/experiments/exp_contest.h"

#include "sim/experiments/path_workload.h"
#include "sim/harness/distributions.h"
#include "sim/harness/gossip_harness.h"
#include "sim/harness/push_pull.h"
#include "sim/harness/tree_harness.h"

#define MIN_LATENCY MILLISECONDS(10)
#define MAX_LATENCY MILLISECONDS(50)
#define READ_INTERVAL MILLISECONDS(10)
#define UPDATE_PERCENT 20 /* Updates for each hundred reads. */
#define FILES 100
#define DEGREE 8
#define LENGTH SECONDS(30)

enum approach { TREES, GOSSIP, APPROACHES };

struct contest {
	uint32_t peers;
	struct net_model net;
	struct tree_harness trees;
	struct gossip_harness gossip;
	struct random random;
	uint32_t versions[FILES];
	double reads, updates, stale[APPROACHES];
};

static void operate(struct contest *contest)
{
	peer_id reader = (peer_id)random_between(&contest->random, 1, contest->peers);
	uint32_t file = random_zipf(&contest->random, FILES),
		 updated = (uint32_t)random_below(&contest->random, FILES);
	bool updating = random_percent(&contest->random, UPDATE_PERCENT);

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
	clock_run(&contest->net.clock, READ_INTERVAL);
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
}

void exp_contest(struct experiment_run *run)
{
	static const char *const names[APPROACHES] = {"static trees", "gossip"};
	struct contest contest = {.peers = run->small ? FILES : 500, .random = experiment_random(run, 1)};
	struct path_figures paths =
		path_workload_run(run, &(struct path_workload){contest.peers,
							       FILES,
							       FILES / 10,
							       FILES / 2,
							       {EVICT_DATA_DEFAULT, EVICT_PATHS_DEFAULT},
							       true,
							       UPDATE_PERCENT,
							       run->small ? LENGTH / 6 : 2 * LENGTH,
							       run->small ? LENGTH / 3 : LENGTH});
	double delays[APPROACHES] = {0};

	prepare(&contest, run);
	uint64_t building = tree_harness_messages(&contest.trees);

	for (usec time = 0; time < LENGTH; time += READ_INTERVAL)
		operate(&contest);
	clock_run(&contest.net.clock, SECONDS(1));
	for (uint32_t file = 0; file < FILES; file++) {
		double weight = contest.versions[file] / contest.updates;

		delays[TREES] +=
			weight * timeline_delays(&contest.trees.files[file].timeline, 0, NEVER).to_each;
		delays[GOSSIP] +=
			weight * timeline_delays(&contest.gossip.timelines[file + 1], 0, NEVER).to_each;
	}
	uint64_t messages[APPROACHES] = {tree_harness_messages(&contest.trees) - building,
					 contest.gossip.messages};

	for (enum approach approach = TREES; approach < APPROACHES; approach++) {
		report(run, "messages an operation", names[approach], 0,
		       (double)messages[approach] / (contest.reads + contest.updates));
		report(run, "delay to a replica (ms)", names[approach], 0, in_milliseconds(delays[approach]));
		report(run, "stale reads (%)", names[approach], 0,
		       percent(contest.stale[approach], contest.reads));
	}
	report(run, "messages an operation", "paths", 0, paths.messages);
	report(run, "stale reads (%)", "paths", 0, 100 - paths.fresh);
	report(run, "reads that wait (%)", "paths", 0, 100 - paths.local);
	claim(run, messages[TREES] < messages[GOSSIP], "trees take fewer messages than gossip");
	claim(run, paths.local < 50, "with paths, most reads wait for the network");
	gossip_harness_close(&contest.gossip);
	tree_harness_close(&contest.trees);
	net_model_close(&contest.net);
}
