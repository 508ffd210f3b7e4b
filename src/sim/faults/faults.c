/* Implements a fault run: it draws the settings from the seed, builds the cluster, and goes through the
 * phases. */
#include "sim/faults/faults.h"

#include "core/peer/peer_state.h"
#include "sim/faults/fault_run.h"
#include "sim/faults/final_checks.h"
#include "sim/faults/invariants.h"
#include "sim/faults/lasting.h"
#include "sim/faults/level_invariants.h"
#include "sim/faults/nemesis.h"
#include "sim/faults/operator.h"
#include "sim/faults/ordered_records.h"
#include "sim/faults/releases.h"
#include "sim/faults/workload.h"
#include "sim/future.h"

#include <stdlib.h>
#include <string.h>

#define DRIFT_PPM_MAX 10000
#define JOIN_TIME SECONDS(60)
#define SMALL_MEMORY (32 * KIB) /* So little that small writes fill the buffers. */
#define MANY_PEERS 14           /* Enough peers for some pairs to hear of each other only by gossip. */

static struct policy draw_policy(struct random *random, const struct fault_run *run)
{
	static const uint32_t shadows[] = {2, 2, 2, 1, 1, 3, 0},
			      windows[] = {POLICY_AUTO, POLICY_AUTO, 1, 2, 4, 16};
	struct policy policy = {.degree = (uint32_t)random_below(random, 4)};

	policy.window = windows[random_below(random, COUNT(windows))];
	/* A fault that is to go unnoticed takes a failover, and so a shadow. */
	policy.shadows = shadows[random_below(random, COUNT(shadows) - spares_majority(run))];
	return policy;
}

static void await_settled(struct fault_run *run, struct node *node)
{
	struct future future;

	future_begin(&future)->timeout = JOIN_TIME;
	peer_wait(node->peer, TOP_DIRECTORY, WAIT_SETTLED, &future.call);
	if (future_await(node, &future) != 0)
		fault_run_fail(run, "%s does not settle in a volume with no faults", node->profile.name);
}

static void build_cluster(struct fault_run *run)
{
	static const usec latencies[] = {100, 100, 100, 1000, 1000, MILLISECONDS(20), MILLISECONDS(150)};
	struct cluster *cluster = run->cluster;
	struct random *random = run->random;
	size_t size = (size_t)random_between(random, spares_majority(run) ? 3 : 1, 7);

	if (random_percent(random, 4))
		size = MANY_PEERS;
	/* Where faults last, a far peer must stand out. */
	cluster->latency = latencies[random_below(random, COUNT(latencies) - spares_majority(run) -
								  (run->fault_profile == FAULTS_LASTING))];
	cluster->bytes_per_second = random_percent(random, 20) ? 2 * MIB : 100 * MIB;
	await_settled(run, &cluster->nodes[0]);
	workload_prepare(run);
	while (cluster->count < size) {
		struct node *node =
			operator_admit(run, &cluster->nodes[random_below(random, cluster->count)]);

		if (!node)
			fault_run_fail(run, "a peer cannot join a volume with no faults");
		await_settled(run, node);
	}
	for (size_t i = 0; i < run->fleet; i++) {
		struct node *node = operator_admit_to_fleet(run);

		if (!node)
			fault_run_fail(run, "an edge cannot join a volume with no faults");
		await_settled(run, node);
	}
	if (run->fault_profile == FAULTS_ALL && !run->upgrading && random_percent(random, 25))
		operator_set_min_copies(run, (uint32_t)random_between(random, 2, 3));
	cluster_run_for(cluster, SECONDS(run->fleet ? 4 : 1));
	for (size_t i = 0; i < cluster->count; i++) {
		struct node *node = &cluster->nodes[i];

		node->drift_ppm = (int)random_between(random, -DRIFT_PPM_MAX, DRIFT_PPM_MAX);
		node->clock_offset -= cluster->clock.now * node->drift_ppm / 1000000 - 1;
		workload_start(run, node);
	}
}

static session_id sum_sessions(const struct view *view)
{
	session_id sum = 0;

	for (uint32_t i = 0; i < view->member_count; i++)
		sum += member_may_vote(&view->members[i]) || member_in_trees(&view->members[i])
			       ? view->members[i].session
			       : 0;
	return sum;
}

static void check_no_needless_failover(struct fault_run *run, session_id sessions)
{
	if (run->fault_profile == FAULTS_NONE &&
	    (sum_sessions(cluster_view(run->cluster)) != sessions || run->edge_taken_for_dead))
		fault_run_fail(run, "a peer was taken for dead, though there was no fault");
}

static void check_addresses(struct fault_run *run)
{
	const struct view *view = cluster_view(run->cluster);

	for (size_t i = 0; i < run->cluster->count && view->level >= LEVEL_2; i++) {
		const struct node *node = &run->cluster->nodes[i];

		if (node->peer && peer_session(node->peer) && !view_is_edge(view, node->id) &&
		    strcmp(view_member(view, node->id)->profile.addresses,
			   node->peer->membership.addresses) != 0)
			fault_run_fail(run, "the view lacks the addresses of %s", node->profile.name);
	}
}

static void count_searches(struct fault_run *run)
{
	struct fleet_status fleet;

	for (size_t i = 0; i < run->cluster->count; i++) {
		if (!run->cluster->nodes[i].peer || !status_of_fleet(run->cluster->nodes[i].peer, &fleet))
			continue;
		run->coverage->walks_found += fleet.walks_found;
		run->coverage->ring_lookups += fleet.ring_lookups;
	}
}

static void free_run(struct fault_run *run)
{
	cluster_free(run->cluster);
	for (size_t i = 0; i < NODES_MAX; i++) {
		if (run->node_states[i].backup)
			sim_disk_free(run->node_states[i].backup);
		vector_clear(&run->node_states[i].checked);
	}
	for (uint32_t i = 1; i <= run->operation_count; i++) {
		buffer_unref(run->operations[i].data);
		vector_clear(&run->operations[i].seen);
	}
	ordered_records_clear(run);
	table_clear(&run->digests);
	table_clear(&run->synced_files);
	view_free(run->view);
	free(run);
}

static void note_record(struct node *root, const struct record *record)
{
	level_invariants_check_record(root, record);
	if (session_removed(&root->peer->session))
		fault_run_fail(root->cluster->user, "%s orders a record, and knows that it was removed",
			       root->profile.name);
	ordered_records_add(root, record);
}

static void draw_settings(struct fault_run *run, struct random *setup)
{
	static const enum fault_profile profiles[] = {FAULTS_NONE, FAULTS_SINGLE, FAULTS_SINGLE,
						      FAULTS_LASTING, FAULTS_LASTING};
	static const unsigned partial_percents[] = {0, 0, 50, 100};
	uint64_t profile = random_below(setup, 12);

	run->fault_profile = profile < COUNT(profiles) ? profiles[profile] : FAULTS_ALL;
	run->max_pause = MILLISECONDS(random_between(setup, 100, 1500));
	run->largest_write = random_percent(setup, 10) ? LARGE_WRITE : SMALL_WRITE;
	run->sets_policies = random_percent(setup, 20);
	run->open_file_percent = random_percent(setup, 20) ? 90 : 10;
	run->lock_time = random_percent(setup, 25) ? SECONDS(4) : 0;
	run->partial_percent = partial_percents[random_below(setup, COUNT(partial_percents))];
	run->edge_percent = random_percent(setup, 50) ? 35 : 0;
	run->sharing_percent = run->seed / 3 % 2 ? 70 : 0;
	run->fleet = run->seed % 5 == 0 ? 6 + run->seed / 5 % 5 : 0;
	/* The first release has no means to do without an unwell peer. */
	run->upgrading = run->seed % 3 == 0 && run->fault_profile != FAULTS_LASTING;
	run->old_percent = run->seed % 2 ? 100 : 30;
	run->level = run->upgrading ? LEVEL_1 : LEVEL_NEWEST;
	if (run->fault_profile == FAULTS_ALL) {
		run->ailment_percent = random_percent(setup, 50) ? 30 : 0;
		run->small_disk_percent = random_percent(setup, 25) ? 70 : 0;
		run->churns = random_percent(setup, 6);
	}
	/* Longer runs go at a slower pace, so that their operations last to the end. */
	if (run->churns || run->fault_profile == FAULTS_LASTING)
		run->max_pause = MILLISECONDS(random_between(setup, 1000, run->churns ? 8000 : 3000));
	run->sets_policies |= run->churns;
}

/* Phases of work alternate with phases that empty the volume, so that streams are retired and started
 * again. */
static void run_long(struct fault_run *run)
{
	run->coverage->long_runs++;
	for (int phase = 0; phase < 5; phase++) {
		run->clearing = phase % 2;
		nemesis_run(run, SECONDS(random_between(run->random, 15, 35)));
	}
}

void faults_run_seed(uint64_t seed, bool verbose, struct coverage *coverage)
{
	struct fault_run *run = allocate(sizeof(*run));
	struct random setup = {~seed << 32};

	run->seed = seed;
	run->coverage = coverage;
	draw_settings(run, &setup);
	run->working = true;
	for (size_t i = 0; i < NODES_MAX; i++)
		run->node_states[i].last_fault = -NEVER / 2;

	/* In a third of the runs, a few members already make a large volume. */
	run->cluster = cluster_found_by(
		&(struct cluster_plan){.seed = seed,
				       .policy = draw_policy(&setup, run),
				       .role = run->partial_percent == 100 ? ROLE_PARTIAL : ROLE_MIRROR,
				       .level = run->level,
				       .host_degree = 1 + (uint32_t)(seed / 25 % 4 == 0),
				       .mesh_max = !run->upgrading && random_percent(&setup, 35) ? 2 : 0,
				       .verbose = verbose});
	run->cluster->user = run;
	if (run->fault_profile == FAULTS_ALL && random_percent(&setup, 25))
		run->cluster->memory = run->cluster->nodes[0].peer->env.memory = SMALL_MEMORY;
	run->cluster->on_ordered = note_record;
	run->cluster->on_message = level_invariants_check_message;
	run->cluster->on_run = invariants_check_node;
	run->random = &run->cluster->clock.random;
	build_cluster(run);
	session_id sessions = sum_sessions(cluster_view(run->cluster));

	releases_begin(run);
	if (run->fault_profile == FAULTS_LASTING)
		lasting_run(run, SECONDS(random_between(&setup, 15, 40)));
	else if (run->churns)
		run_long(run);
	else
		nemesis_run(run, SECONDS(random_between(&setup, 5, 25)));
	nemesis_stop(run);
	releases_finish(run);
	cluster_run_for(run->cluster, SECONDS(1));
	run->working = false;
	final_checks_run(run);
	count_searches(run);
	check_no_needless_failover(run, sessions);
	check_addresses(run);
	free_run(run);
}
