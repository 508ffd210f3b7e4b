/* Implements upgrades and rollbacks by changing the newest level that a node knows. */
#include "sim/faults/releases.h"

#include "core/model/level.h"

#define OPERATOR_INTERVAL MILLISECONDS(500)
#define RISE_TIME SECONDS(30)

static bool all_have_announced(const struct view *view)
{
	for (const struct member *member = view->members; member < view->members + view->member_count;
	     member++)
		if (member->session && member->state != MEMBER_REMOVED &&
		    session_nonce_level(member->session_nonce) < LEVEL_NEWEST)
			return false;
	return true;
}

static void check_refusal(struct fault_run *run, struct node *node)
{
	struct view *view;
	peer_id self;

	if (peer_inspect(sim_disk_interface(node->disk), &self, &view) != 0)
		fault_run_fail(run, "the first release has harmed the store of %s", node->profile.name);
	if (view->level == LEVEL_1 && !all_have_announced(view))
		fault_run_fail(run, "%s cannot go back, though the level was not about to rise",
			       node->profile.name);
	view_free(view);
}

static void start_at(struct fault_run *run, struct node *node, uint32_t level)
{
	bool goes_back = level < node->level;

	if (level != node->level)
		cluster_trace(run->cluster, "%s %s", node->profile.name,
			      goes_back ? "goes back" : "is upgraded");
	node->level = level;
	if (node_try_start(node)) {
		run->coverage->rollbacks += goes_back;
		return;
	}
	check_refusal(run, node);
	cluster_trace(run->cluster, "%s is refused its store, and is upgraded", node->profile.name);
	node->level = LEVEL_NEWEST;
	node_start(node);
}

void releases_start_node(struct fault_run *run, struct node *node)
{
	uint32_t level = node->level;

	/* Once the level has risen, no peer goes back under FAULTS_SINGLE: it would be refused, and be away
	 * for longer than that profile allows. */
	if (run->upgrading && run->level == LEVEL_1)
		level = random_percent(run->random, 75) ? LEVEL_NEWEST : LEVEL_1;
	else if (run->upgrading)
		level = run->fault_profile == FAULTS_SINGLE || random_percent(run->random, 75) ? LEVEL_NEWEST
											       : LEVEL_1;
	start_at(run, node, level);
}

uint32_t releases_draw_level(struct fault_run *run)
{
	return run->upgrading && random_percent(run->random, run->old_percent) ? LEVEL_1 : LEVEL_NEWEST;
}

static void kill_and_start_at(struct fault_run *run, struct node *node, uint32_t level)
{
	struct node_state *state = &run->node_states[node->index];

	state->last_fault = GREATER(state->last_fault, run->cluster->clock.now);
	node_crash(node, random_percent(run->random, 50));
	start_at(run, node, level);
}

/* An operator upgrades the peers that the volume refuses. */
static void upgrade_refused_nodes(void *context, uint64_t unused)
{
	struct fault_run *run = context;
	struct cluster *cluster = run->cluster;

	(void)unused;
	for (struct node *node = cluster->nodes; node < cluster->nodes + cluster->count; node++)
		if (node_awake(node) && !node->leaving && node->level < run->level)
			kill_and_start_at(run, node, LEVEL_NEWEST);
	clock_schedule(&cluster->clock, cluster->clock.now + OPERATOR_INTERVAL, upgrade_refused_nodes, run,
		       0);
}

void releases_begin(struct fault_run *run)
{
	if (run->upgrading)
		upgrade_refused_nodes(run, 0);
}

static bool restartable(const struct fault_run *run, const struct node *node)
{
	return node_awake(node) && !node->leaving && !run->node_states[node->index].gone;
}

static void upgrade_all(struct fault_run *run, usec pause_max)
{
	struct cluster *cluster = run->cluster;

	for (struct node *node = cluster->nodes; node < cluster->nodes + cluster->count; node++) {
		if (node->level == LEVEL_NEWEST || !restartable(run, node))
			continue;
		cluster_run_for(cluster, random_between(run->random, 0, pause_max));
		if (restartable(run, node))
			kill_and_start_at(run, node, LEVEL_NEWEST);
	}
}

void releases_upgrade_and_roll_back(struct fault_run *run)
{
	struct cluster *cluster = run->cluster;
	usec end = cluster->clock.now + SECONDS(5);

	upgrade_all(run, SECONDS(1));
	while (cluster->clock.now < end && cluster_view(cluster) &&
	       !all_have_announced(cluster_view(cluster)))
		clock_step(&cluster->clock, end);
	cluster_run_for(cluster,
			random_percent(run->random, 50)
				? 0
				: random_between(run->random, 0, MILLISECONDS(60) + 4 * cluster->latency));
	for (struct node *node = cluster->nodes; node < cluster->nodes + cluster->count; node++)
		if (restartable(run, node) && random_percent(run->random, 40))
			kill_and_start_at(run, node, LEVEL_1);
}

/* A member that is lost for good, and that no recovery removed, rightly keeps the level from rising. */
static bool lost_member_remains(struct fault_run *run)
{
	for (size_t i = 0; i < run->cluster->count; i++) {
		const struct member *member =
			view_member(cluster_view(run->cluster), run->cluster->nodes[i].id);

		if (run->node_states[i].gone && member && member->state != MEMBER_REMOVED)
			return true;
	}
	return false;
}

void releases_finish(struct fault_run *run)
{
	struct cluster *cluster = run->cluster;

	if (!run->upgrading)
		return;
	run->upgrading = false;
	if (run->fault_profile != FAULTS_ALL || random_percent(run->random, 30))
		return;
	upgrade_all(run, 0);
	for (usec end = cluster->clock.now + RISE_TIME;
	     run->level < LEVEL_NEWEST && !lost_member_remains(run);) {
		if (cluster->clock.now >= end)
			fault_run_fail(run, "every peer is upgraded, and the level does not rise");
		cluster_run_for(cluster, OPERATOR_INTERVAL);
	}
}
