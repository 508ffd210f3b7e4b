#include "sim/faults/trial.h"

#include <errno.h>
#include <stdio.h>

#define REMOVAL_SECONDS 60 /* For one that has begun to end, once the faults have. */
#define JOINS_UP_TO 9      /* Nodes. */

static struct node *any_node(struct trial *trial)
{
	struct node *node;

	do
		node = &trial->cluster->nodes[random_below(trial->random, trial->cluster->count)];
	while (trial->dossiers[node->index].gone);
	return node;
}

static void disturb(struct trial *trial, const struct node *node, usec until)
{
	struct dossier *dossier = &trial->dossiers[node->index];

	dossier->disturbed = GREATER(dossier->disturbed, until);
	trial->coverage->faults++;
}

static usec outage(struct trial *trial)
{
	return random_between(trial->random, 0, random_percent(trial->random, 70) ? SECONDS(3) : SECONDS(9));
}

static void revive(void *context, uint64_t unused)
{
	struct node *node = context;
	struct trial *trial = node->cluster->user;
	struct clock *clock = &node->cluster->clock;

	(void)unused;
	if (node->leaving)
		clock_schedule(clock, clock->now + MILLISECONDS(100), revive, node, 0);
	if (node->frozen)
		node_freeze(node, false);
	else if (!node->peer && !trial->dossiers[node->index].gone)
		upgrade_start(trial, node);
	trial->dossiers[node->index].disturbed = GREATER(trial->dossiers[node->index].disturbed, clock->now);
}

static void heal(void *context, uint64_t unused)
{
	(void)unused;
	cluster_trace(context, "the network heals");
	network_heal(context);
}

/* Returns when it will be over. */
static usec fell(struct trial *trial, struct node *node)
{
	struct clock *clock = &trial->cluster->clock;
	usec end = clock->now + outage(trial);
	uint64_t how = random_below(trial->random, 5);

	if (!node_awake(node) || node->leaving)
		return clock->now;
	disturb(trial, node, end);
	if (how < 2)
		node_crash(node, how);
	else if (how == 2)
		node_freeze(node, true);
	else if (how == 3)
		node_leave(node);
	if (how < 4) {
		clock_schedule(clock, end, revive, node, 0);
	} else {
		cluster_trace(trial->cluster, "%s is cut off", node->profile.name);
		network_isolate(node, true);
		clock_schedule(clock, end, heal, trial->cluster, 0);
	}
	return end;
}

/* Two sides, or single paths in one or both directions. */
static void partition(struct trial *trial)
{
	struct cluster *cluster = trial->cluster;
	uint64_t sides = random_next(trial->random), how = random_below(trial->random, 3);
	usec end = cluster->clock.now + outage(trial);

	for (size_t a = 0; a < cluster->count; a++) {
		disturb(trial, &cluster->nodes[a], end);
		for (size_t b = 0; b < a; b++) {
			if (how == 0 ? !((sides >> a ^ sides >> b) & 1) : !random_percent(trial->random, 30))
				continue;
			bool there = how < 2 || random_percent(trial->random, 50), back = how < 2 || !there;

			cluster_trace(cluster, "%s %s|%s %s", cluster->nodes[a].profile.name, back ? "<" : "",
				      there ? ">" : "", cluster->nodes[b].profile.name);
			network_block(&cluster->nodes[a], &cluster->nodes[b], there);
			network_block(&cluster->nodes[b], &cluster->nodes[a], back);
		}
	}
	clock_schedule(&cluster->clock, end, heal, cluster, 0);
}

static void black_out(struct trial *trial)
{
	struct clock *clock = &trial->cluster->clock;

	for (size_t i = 0; i < trial->cluster->count; i++) {
		struct node *node = &trial->cluster->nodes[i];

		if (!node->peer)
			continue;
		disturb(trial, node, clock->now);
		node_crash(node, true);
		clock_schedule(clock, clock->now + outage(trial) / 2, revive, node, 0);
	}
}

/* The way to the most lost records: a few peers are cut off together and go on writing, and then some
 * of all peers lose power. */
static void ambush(struct trial *trial, struct node *node)
{
	struct cluster *cluster = trial->cluster;
	struct node *companion = any_node(trial);

	cluster_trace(cluster, "%s and %s are cut off together", node->profile.name, companion->profile.name);
	network_isolate(node, true);
	network_isolate(companion, true);
	network_block(node, companion, false);
	network_block(companion, node, false);
	for (size_t i = 0; i < cluster->count; i++)
		disturb(trial, &cluster->nodes[i], cluster->clock.now + SECONDS(6));
	clock_schedule(&cluster->clock,
		       cluster->clock.now + random_between(trial->random, SECONDS(2), SECONDS(6)), heal,
		       cluster, 0);
	cluster_run_for(cluster, random_between(trial->random, 0, SECONDS(1)));
	for (size_t i = 0; i < cluster->count; i++) {
		if (!cluster->nodes[i].peer || !random_percent(trial->random, 30))
			continue;
		node_crash(&cluster->nodes[i], true);
		clock_schedule(&cluster->clock, cluster->clock.now + outage(trial) / 4, revive,
			       &cluster->nodes[i], 0);
	}
}

/* Trouble that is no fault. */
static void hamper(struct trial *trial, struct node *node)
{
	struct sim_disk_settings *settings = sim_disk_settings(node->disk);
	struct random *random = trial->random;

	settings->sync_time =
		random_percent(random, 25) ? MILLISECONDS(random_between(random, 10, 400)) : MILLISECONDS(2);
	settings->busy_until =
		trial->cluster->clock.now +
		(random_percent(random, 30) ? MILLISECONDS(random_between(random, 0, 800)) : 0);
	settings->cold_percent = random_percent(random, 50) ? 20 : 0;
	node->uplink = random_percent(random, 40) ? trial->largest_write * 20 : 0;
	if (node->uplink && trial->weather == WEATHER_STORM && random_percent(random, 30))
		node->uplink /= 10;
	node->uplink_queue = random_percent(random, 50) ? random_between(random, 0, SECONDS(3)) : 0;
	node->wall_offset = SECONDS(random_between(random, -40000000, 40000000));
}

struct node *nemesis_admit(struct trial *trial, struct node *through)
{
	struct cluster *cluster = trial->cluster;
	enum role role = random_percent(trial->random, trial->partial_percent) ? ROLE_PARTIAL : ROLE_MIRROR;

	if (cluster->count > 1 && random_percent(trial->random, 12))
		role = ROLE_WITNESS;
	else if (cluster->count > 2 * (trial->weather == WEATHER_FAIR) &&
		 random_percent(trial->random, trial->edge_percent))
		role = ROLE_EDGE;
	cluster->read_only = cluster->count > 2 && role != ROLE_WITNESS && random_percent(trial->random, 5);
	cluster->cache_size = random_percent(trial->random, 60) ? trial->largest_write * 4 : 0;
	cluster->level = upgrade_draw_level(trial);
	return cluster_join(cluster, through->read_only ? cluster->nodes : through, role);
}

static void join(struct trial *trial, struct node *through)
{
	if (!node_awake(through) || through->read_only || trial->cluster->count >= JOINS_UP_TO)
		return;
	struct node *node = nemesis_admit(trial, through);

	if (!node)
		return;
	disturb(trial, node, trial->cluster->clock.now);
	workload_start(trial, node);
}

static void lose_for_good(struct trial *trial, struct node *node)
{
	disturb(trial, node, NEVER);
	trial->dossiers[node->index].gone = true;
	if (node->peer)
		node_crash(node, true);
}

static bool may_keep(const struct node *node)
{
	return (node->profile.role == ROLE_MIRROR || node->profile.role == ROLE_PARTIAL) && !node->read_only;
}

static size_t count_keepers(const struct trial *trial)
{
	size_t count = 0;

	for (size_t i = 0; i < trial->cluster->count; i++)
		count += !trial->dossiers[i].gone && may_keep(&trial->cluster->nodes[i]);
	return count;
}

static void remove_member(struct trial *trial, struct node *asker, struct node *victim)
{
	struct future future;

	if (!node_awake(asker) || asker == victim || count_keepers(trial) < 3)
		return;
	cluster_trace(trial->cluster, "%s removes %s", asker->profile.name, victim->profile.name);
	disturb(trial, victim, NEVER);
	peer_remove(asker->peer, victim->id, future_begin(&future));
	future_await(asker, &future);
}

static bool is_dispensable(const struct trial *trial, const struct view *view, const struct node *node)
{
	for (size_t i = 0; i < trial->cluster->count; i++)
		if (trial->dossiers[i].view > view->index)
			return false; /* A stopped node knows a later one. */
	for (uint32_t i = 0; i < view->stream_count; i++)
		if (view->streams[i].root == node->id)
			return false;
	return view_member(view, node->id) && !member_present(view_member(view, node->id)) &&
	       (!view_member(view, node->id)->voter || view_count_voters(view) >= 3);
}

/* Back a stopped node up, or put an earlier backup in its place. */
static void meddle(struct trial *trial, struct node *node)
{
	struct dossier *dossier = &trial->dossiers[node->index];
	const struct view *view = cluster_view(trial->cluster);

	if (node->peer || !view)
		return;
	if (!dossier->backup) {
		dossier->backup = sim_disk_new(&trial->cluster->clock, NULL, NULL);
		sim_disk_copy(dossier->backup, node->disk);
		return;
	}
	if (trial->restored || !is_dispensable(trial, view, node))
		return;
	cluster_trace(trial->cluster, "%s is restored from a backup", node->profile.name);
	sim_disk_copy(node->disk, dossier->backup);
	node->copied = dossier->restored = trial->restored = true;
}

/* The simulated network needs no addresses, so only the view shows them. */
static void renumber(struct trial *trial, struct node *node)
{
	char addresses[sizeof("192.0.2.255:7467")];

	if (!node_awake(node) || node->level < LEVEL_2)
		return;
	(void)snprintf(addresses, sizeof(addresses), "192.0.2.%u:7467", (uint8_t)random_next(trial->random));
	cluster_trace(trial->cluster, "%s is now at %s", node->profile.name, addresses);
	disturb(trial, node, trial->cluster->clock.now);
	peer_set_addresses(node->peer, addresses);
	node_schedule_run(node);
}

static void strike(struct trial *trial)
{
	struct node *node = any_node(trial), *other = any_node(trial);
	uint64_t what = random_below(trial->random, 100);

	for (size_t i = 0; i < trial->cluster->count; i++)
		if (random_percent(trial->random, 30))
			meddle(trial, &trial->cluster->nodes[i]);
	if (random_percent(trial->random, 15))
		renumber(trial, other);
	if (trial->upgrading && trial->level == LEVEL_1 && random_percent(trial->random, 20)) {
		upgrade_and_regret(trial);
	} else if (what < 12) {
		ambush(trial, node);
	} else if (what < 50) {
		fell(trial, node);
	} else if (what < 68) {
		partition(trial);
	} else if (what < 72) {
		black_out(trial);
	} else if (what < 84 && node != other && node_awake(node)) {
		cluster_trace(trial->cluster, "the link from %s to %s is reset", node->profile.name,
			      other->profile.name);
		network_hang_up(node, other, true);
	} else if (what < 94) {
		hamper(trial, node);
	} else if (what < 98) {
		join(trial, node);
	} else {
		remove_member(trial, node, other);
	}
}

void nemesis_run(struct trial *trial, usec time)
{
	struct cluster *cluster = trial->cluster;
	usec end = cluster->clock.now + time, pace = MILLISECONDS(random_between(trial->random, 300, 4000));

	while (cluster->clock.now < end) {
		cluster_run_for(cluster, random_between(trial->random, 0, pace));
		if (trial->weather == WEATHER_STORM)
			strike(trial);
		else if (trial->weather == WEATHER_CALM)
			hamper(trial, any_node(trial));
		else
			cluster_run_for(cluster,
					fell(trial, any_node(trial)) - cluster->clock.now + SECONDS(5));
	}
}

static void restore_all(struct trial *trial)
{
	network_heal(trial->cluster);
	for (size_t i = 0; i < trial->cluster->count; i++) {
		revive(&trial->cluster->nodes[i], 0);
		trial->cluster->nodes[i].uplink = 0;
		sim_disk_settings(trial->cluster->nodes[i].disk)->sync_time = MILLISECONDS(2);
	}
}

static bool removal_pending(const struct view *view)
{
	for (uint32_t i = 0; i < view->member_count; i++)
		if (view->members[i].retiring)
			return true;
	return false;
}

static void shut_out_removed(struct trial *trial)
{
	for (int second = 0; second < REMOVAL_SECONDS && removal_pending(cluster_view(trial->cluster));
	     second++)
		cluster_run_for(trial->cluster, SECONDS(1));
	for (size_t i = 0; i < trial->cluster->count; i++) {
		struct node *node = &trial->cluster->nodes[i];
		const struct member *member = view_member(cluster_view(trial->cluster), node->id);

		if (member && member->state == MEMBER_REMOVED)
			lose_for_good(trial, node);
	}
}

/* What an operator does when peers are lost for good. It is refused where it is not needed. */
static void recover(struct trial *trial)
{
	struct node *node = any_node(trial);
	bool at_risk = false;
	struct future future;

	while (node->read_only || node->profile.role == ROLE_EDGE)
		node = any_node(trial);

	for (size_t i = 0; i < trial->cluster->count; i++)
		at_risk |= status_at_risk(node->peer, trial->cluster->nodes[i].id);
	trial->may_lose_synced |= at_risk;
	cluster_trace(trial->cluster, "%s recovers", node->profile.name);
	peer_recover(node->peer, future_begin(&future));
	int result = future_await(node, &future);

	if (result != 0 && result != -EALREADY)
		trial_fail(trial, "%s cannot recover: %d", node->profile.name, result);
	trial->coverage->recoveries += result == 0;
}

/* A recovery spares it. */
static void send_away(struct trial *trial, struct node *node)
{
	disturb(trial, node, trial->cluster->clock.now);
	if (random_percent(trial->random, 50))
		node_freeze(node, true);
	else
		node_crash(node, true);
}

void nemesis_relent(struct trial *trial)
{
	struct cluster *cluster = trial->cluster;
	bool disaster =
		trial->weather == WEATHER_STORM && !trial->restored && random_percent(trial->random, 8);

	restore_all(trial);
	if (trial->weather != WEATHER_STORM)
		return;
	cluster_run_for(cluster, SECONDS(10));
	shut_out_removed(trial);
	trial->disaster = disaster;
	if (!disaster)
		return;
	for (size_t i = 0; i < cluster->count; i++)
		if (random_percent(trial->random, 60) &&
		    (!may_keep(&cluster->nodes[i]) || count_keepers(trial) > 1))
			lose_for_good(trial, &cluster->nodes[i]);
	for (struct node *node = cluster->nodes; node < cluster->nodes + cluster->count; node++)
		if (node->peer && (node->read_only || node->profile.role == ROLE_EDGE) &&
		    random_percent(trial->random, 50))
			send_away(trial, node);
	cluster_run_for(cluster, SECONDS(5));
	recover(trial);
	restore_all(trial);
}
