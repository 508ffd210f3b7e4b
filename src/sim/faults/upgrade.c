/* Peers of the first release in a fault run: they are upgraded and go back at restarts. */
#include "core/model/level.h"
#include "sim/faults/trial.h"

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

static void check_refusal(struct trial *trial, struct node *node)
{
	struct view *view;
	peer_id self;

	if (peer_inspect(sim_disk_interface(node->disk), &self, &view) != 0)
		trial_fail(trial, "the first release has harmed the store of %s", node->profile.name);
	if (view->level == LEVEL_1 && !all_have_announced(view))
		trial_fail(trial, "%s cannot go back, though the level was not about to rise",
			   node->profile.name);
	view_free(view);
}

static void start_at(struct trial *trial, struct node *node, uint32_t level)
{
	bool goes_back = level < node->level;

	if (level != node->level)
		cluster_trace(trial->cluster, "%s %s", node->profile.name,
			      goes_back ? "goes back" : "is upgraded");
	node->level = level;
	if (node_try_start(node)) {
		trial->coverage->rollbacks += goes_back;
		return;
	}
	check_refusal(trial, node);
	cluster_trace(trial->cluster, "%s is refused its store, and is upgraded", node->profile.name);
	node->level = LEVEL_NEWEST;
	node_start(node);
}

void upgrade_start(struct trial *trial, struct node *node)
{
	uint32_t level = node->level;

	/* A peer that is refused is away for longer than fair weather allows. */
	if (trial->upgrading && trial->level == LEVEL_1)
		level = random_percent(trial->random, 75) ? LEVEL_NEWEST : LEVEL_1;
	else if (trial->upgrading)
		level = trial->weather == WEATHER_FAIR || random_percent(trial->random, 75) ? LEVEL_NEWEST
											    : LEVEL_1;
	start_at(trial, node, level);
}

uint32_t upgrade_draw_level(struct trial *trial)
{
	return trial->upgrading && random_percent(trial->random, trial->old_percent) ? LEVEL_1 : LEVEL_NEWEST;
}

static void kill_and_start_at(struct trial *trial, struct node *node, uint32_t level)
{
	struct dossier *dossier = &trial->dossiers[node->index];

	dossier->disturbed = GREATER(dossier->disturbed, trial->cluster->clock.now);
	node_crash(node, random_percent(trial->random, 50));
	start_at(trial, node, level);
}

/* An operator upgrades the peers that the volume refuses. */
static void look_for_refused(void *context, uint64_t unused)
{
	struct trial *trial = context;
	struct cluster *cluster = trial->cluster;

	(void)unused;
	for (struct node *node = cluster->nodes; node < cluster->nodes + cluster->count; node++)
		if (node_awake(node) && !node->leaving && node->level < trial->level)
			kill_and_start_at(trial, node, LEVEL_NEWEST);
	clock_schedule(&cluster->clock, cluster->clock.now + OPERATOR_INTERVAL, look_for_refused, trial, 0);
}

void upgrade_begin(struct trial *trial)
{
	if (trial->upgrading)
		look_for_refused(trial, 0);
}

static bool restartable(const struct trial *trial, const struct node *node)
{
	return node_awake(node) && !node->leaving && !trial->dossiers[node->index].gone;
}

static void upgrade_all(struct trial *trial, usec pause_max)
{
	struct cluster *cluster = trial->cluster;

	for (struct node *node = cluster->nodes; node < cluster->nodes + cluster->count; node++) {
		if (node->level == LEVEL_NEWEST || !restartable(trial, node))
			continue;
		cluster_run_for(cluster, random_between(trial->random, 0, pause_max));
		if (restartable(trial, node))
			kill_and_start_at(trial, node, LEVEL_NEWEST);
	}
}

void upgrade_and_regret(struct trial *trial)
{
	struct cluster *cluster = trial->cluster;
	usec end = cluster->clock.now + SECONDS(5);

	upgrade_all(trial, SECONDS(1));
	while (cluster->clock.now < end && cluster_view(cluster) &&
	       !all_have_announced(cluster_view(cluster)))
		clock_step(&cluster->clock, end);
	cluster_run_for(cluster,
			random_percent(trial->random, 50)
				? 0
				: random_between(trial->random, 0, MILLISECONDS(60) + 4 * cluster->latency));
	for (struct node *node = cluster->nodes; node < cluster->nodes + cluster->count; node++)
		if (restartable(trial, node) && random_percent(trial->random, 40))
			kill_and_start_at(trial, node, LEVEL_1);
}

/* A member that is lost for good, and that no recovery removed, holds the level back by right. */
static bool lost_member_remains(struct trial *trial)
{
	for (size_t i = 0; i < trial->cluster->count; i++) {
		const struct member *member =
			view_member(cluster_view(trial->cluster), trial->cluster->nodes[i].id);

		if (trial->dossiers[i].gone && member && member->state != MEMBER_REMOVED)
			return true;
	}
	return false;
}

void upgrade_finish(struct trial *trial)
{
	struct cluster *cluster = trial->cluster;

	if (!trial->upgrading)
		return;
	trial->upgrading = false;
	if (trial->weather != WEATHER_STORM || random_percent(trial->random, 30))
		return;
	upgrade_all(trial, 0);
	for (usec end = cluster->clock.now + RISE_TIME;
	     trial->level < LEVEL_NEWEST && !lost_member_remains(trial);) {
		if (cluster->clock.now >= end)
			trial_fail(trial, "every peer is upgraded, and the level does not rise");
		cluster_run_for(cluster, OPERATOR_INTERVAL);
	}
}
