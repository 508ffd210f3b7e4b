/* Implements the faults, and what an operator does after them. */
#include "sim/faults/nemesis.h"

#include "sim/faults/releases.h"
#include "sim/faults/workload.h"
#include "sim/future.h"

#include <errno.h>
#include <stdio.h>

#define REMOVAL_SECONDS 60 /* How long a removal that has begun may take once the faults have ended. */
#define JOINS_UP_TO 9      /* No peer joins a cluster of this many nodes. */

static struct node *any_node(struct fault_run *run)
{
	struct node *node;

	do
		node = &run->cluster->nodes[random_below(run->random, run->cluster->count)];
	while (run->node_states[node->index].gone);
	return node;
}

static void note_fault(struct fault_run *run, const struct node *node, usec until)
{
	struct node_state *state = &run->node_states[node->index];

	state->last_fault = GREATER(state->last_fault, until);
	run->coverage->faults++;
}

static usec draw_outage(struct fault_run *run)
{
	return random_between(run->random, 0, random_percent(run->random, 70) ? SECONDS(3) : SECONDS(9));
}

static void restart_or_thaw(void *context, uint64_t unused)
{
	struct node *node = context;
	struct fault_run *run = node->cluster->user;
	struct clock *clock = &node->cluster->clock;

	(void)unused;
	if (node->leaving)
		clock_schedule(clock, clock->now + MILLISECONDS(100), restart_or_thaw, node, 0);
	if (node->frozen)
		node_freeze(node, false);
	else if (!node->peer && !run->node_states[node->index].gone)
		releases_start_node(run, node);
	run->node_states[node->index].last_fault =
		GREATER(run->node_states[node->index].last_fault, clock->now);
}

static void heal(void *context, uint64_t unused)
{
	(void)unused;
	cluster_trace(context, "the network heals");
	network_heal(context);
}

/* Crash, freeze, stop or isolate a node for a while. Returns the time at which that will end. */
static usec fail_one_node(struct fault_run *run, struct node *node)
{
	struct clock *clock = &run->cluster->clock;
	usec end = clock->now + draw_outage(run);
	uint64_t how = random_below(run->random, 5);

	if (!node_awake(node) || node->leaving)
		return clock->now;
	note_fault(run, node, end);
	if (how < 2)
		node_crash(node, how);
	else if (how == 2)
		node_freeze(node, true);
	else if (how == 3)
		node_leave(node);
	if (how < 4) {
		clock_schedule(clock, end, restart_or_thaw, node, 0);
	} else {
		cluster_trace(run->cluster, "%s is cut off", node->profile.name);
		network_isolate(node, true);
		clock_schedule(clock, end, heal, run->cluster, 0);
	}
	return end;
}

/* Split the network into two sides, or block single links in one or both directions. */
static void partition(struct fault_run *run)
{
	struct cluster *cluster = run->cluster;
	uint64_t sides = random_next(run->random), how = random_below(run->random, 3);
	usec end = cluster->clock.now + draw_outage(run);

	for (size_t a = 0; a < cluster->count; a++) {
		note_fault(run, &cluster->nodes[a], end);
		for (size_t b = 0; b < a; b++) {
			if (how == 0 ? !((sides >> a ^ sides >> b) & 1) : !random_percent(run->random, 30))
				continue;
			bool there = how < 2 || random_percent(run->random, 50), back = how < 2 || !there;

			cluster_trace(cluster, "%s %s|%s %s", cluster->nodes[a].profile.name, back ? "<" : "",
				      there ? ">" : "", cluster->nodes[b].profile.name);
			network_block(&cluster->nodes[a], &cluster->nodes[b], there);
			network_block(&cluster->nodes[b], &cluster->nodes[a], back);
		}
	}
	clock_schedule(&cluster->clock, end, heal, cluster, 0);
}

static void cut_all_power(struct fault_run *run)
{
	struct clock *clock = &run->cluster->clock;

	for (size_t i = 0; i < run->cluster->count; i++) {
		struct node *node = &run->cluster->nodes[i];

		if (!node->peer)
			continue;
		note_fault(run, node, clock->now);
		node_crash(node, true);
		clock_schedule(clock, clock->now + draw_outage(run) / 2, restart_or_thaw, node, 0);
	}
}

/* This fault loses the most records: two peers are cut off together and go on writing, and then random peers
 * lose power. */
static void isolate_pair_and_cut_power(struct fault_run *run, struct node *node)
{
	struct cluster *cluster = run->cluster;
	struct node *companion = any_node(run);

	cluster_trace(cluster, "%s and %s are cut off together", node->profile.name, companion->profile.name);
	network_isolate(node, true);
	network_isolate(companion, true);
	network_block(node, companion, false);
	network_block(companion, node, false);
	for (size_t i = 0; i < cluster->count; i++)
		note_fault(run, &cluster->nodes[i], cluster->clock.now + SECONDS(6));
	clock_schedule(&cluster->clock,
		       cluster->clock.now + random_between(run->random, SECONDS(2), SECONDS(6)), heal,
		       cluster, 0);
	cluster_run_for(cluster, random_between(run->random, 0, SECONDS(1)));
	for (size_t i = 0; i < cluster->count; i++) {
		if (!cluster->nodes[i].peer || !random_percent(run->random, 30))
			continue;
		node_crash(&cluster->nodes[i], true);
		clock_schedule(&cluster->clock, cluster->clock.now + draw_outage(run) / 4, restart_or_thaw,
			       &cluster->nodes[i], 0);
	}
}

/* Give a node a slow disk, a slow uplink or a wrong wall clock. None of these counts as a fault. */
static void slow_down(struct fault_run *run, struct node *node)
{
	struct sim_disk_settings *settings = sim_disk_settings(node->disk);
	struct random *random = run->random;

	settings->sync_time =
		random_percent(random, 25) ? MILLISECONDS(random_between(random, 10, 400)) : MILLISECONDS(2);
	settings->busy_until =
		run->cluster->clock.now +
		(random_percent(random, 30) ? MILLISECONDS(random_between(random, 0, 800)) : 0);
	settings->cold_percent = random_percent(random, 50) ? 20 : 0;
	node->uplink = random_percent(random, 40) ? run->largest_write * 20 : 0;
	if (node->uplink && run->fault_profile == FAULTS_ALL && random_percent(random, 30))
		node->uplink /= 10;
	node->uplink_queue = random_percent(random, 50) ? random_between(random, 0, SECONDS(3)) : 0;
	node->wall_offset = SECONDS(random_between(random, -40000000, 40000000));
}

struct node *nemesis_admit(struct fault_run *run, struct node *through)
{
	struct cluster *cluster = run->cluster;
	enum role role = random_percent(run->random, run->partial_percent) ? ROLE_PARTIAL : ROLE_MIRROR;

	if (cluster->count > 1 && random_percent(run->random, 12))
		role = ROLE_WITNESS;
	else if (cluster->count > 2 * (run->fault_profile == FAULTS_SINGLE) &&
		 random_percent(run->random, run->edge_percent))
		role = ROLE_EDGE;
	cluster->read_only = cluster->count > 2 && role != ROLE_WITNESS && random_percent(run->random, 5);
	cluster->cache_size = random_percent(run->random, 60) ? run->largest_write * 4 : 0;
	cluster->level = releases_draw_level(run);
	return cluster_join(cluster, through->read_only ? cluster->nodes : through, role);
}

static void join(struct fault_run *run, struct node *through)
{
	if (!node_awake(through) || through->read_only || run->cluster->count >= JOINS_UP_TO)
		return;
	struct node *node = nemesis_admit(run, through);

	if (!node)
		return;
	note_fault(run, node, run->cluster->clock.now);
	workload_start(run, node);
}

static void lose_for_good(struct fault_run *run, struct node *node)
{
	note_fault(run, node, NEVER);
	run->node_states[node->index].gone = true;
	if (node->peer)
		node_crash(node, true);
}

static bool may_keep(const struct node *node)
{
	return (node->profile.role == ROLE_MIRROR || node->profile.role == ROLE_PARTIAL) && !node->read_only;
}

static size_t count_keepers(const struct fault_run *run)
{
	size_t count = 0;

	for (size_t i = 0; i < run->cluster->count; i++)
		count += !run->node_states[i].gone && may_keep(&run->cluster->nodes[i]);
	return count;
}

static void remove_member(struct fault_run *run, struct node *asker, struct node *victim)
{
	struct future future;

	if (!node_awake(asker) || asker == victim || count_keepers(run) < 3)
		return;
	cluster_trace(run->cluster, "%s removes %s", asker->profile.name, victim->profile.name);
	note_fault(run, victim, NEVER);
	peer_remove(asker->peer, victim->id, random_percent(run->random, 30), future_begin(&future));
	future_await(asker, &future);
}

static bool may_lose_store(const struct fault_run *run, const struct view *view, const struct node *node)
{
	for (size_t i = 0; i < run->cluster->count; i++)
		if (run->node_states[i].view > view->index)
			return false; /* A stopped node knows a later view. */
	for (uint32_t i = 0; i < view->stream_count; i++)
		if (view->streams[i].root == node->id)
			return false;
	return view_member(view, node->id) && !member_present(view_member(view, node->id)) &&
	       (!view_member(view, node->id)->voter || view_count_voters(view) >= 3);
}

/* Back a stopped node up, or put an earlier backup in its place. */
static void back_up_or_restore(struct fault_run *run, struct node *node)
{
	struct node_state *state = &run->node_states[node->index];
	const struct view *view = cluster_view(run->cluster);

	if (node->peer || !view)
		return;
	if (!state->backup) {
		state->backup = sim_disk_new(&run->cluster->clock, NULL, NULL);
		sim_disk_copy(state->backup, node->disk);
		return;
	}
	if (run->restored || !may_lose_store(run, view, node))
		return;
	cluster_trace(run->cluster, "%s is restored from a backup", node->profile.name);
	sim_disk_copy(node->disk, state->backup);
	node->copied = state->restored = run->restored = true;
}

/* The simulated network needs no addresses, so only the view shows them. */
static void change_address(struct fault_run *run, struct node *node)
{
	char addresses[sizeof("192.0.2.255:7467")];

	if (!node_awake(node) || node->level < LEVEL_2)
		return;
	(void)snprintf(addresses, sizeof(addresses), "192.0.2.%u:7467", (uint8_t)random_next(run->random));
	cluster_trace(run->cluster, "%s is now at %s", node->profile.name, addresses);
	note_fault(run, node, run->cluster->clock.now);
	peer_set_addresses(node->peer, addresses);
	node_schedule_run(node);
}

static void inject_fault(struct fault_run *run)
{
	struct node *node = any_node(run), *other = any_node(run);
	uint64_t what = random_below(run->random, 100);

	for (size_t i = 0; i < run->cluster->count; i++)
		if (random_percent(run->random, 30))
			back_up_or_restore(run, &run->cluster->nodes[i]);
	if (random_percent(run->random, 15))
		change_address(run, other);
	if (run->upgrading && run->level == LEVEL_1 && random_percent(run->random, 20)) {
		releases_upgrade_and_roll_back(run);
	} else if (what < 12) {
		isolate_pair_and_cut_power(run, node);
	} else if (what < 50) {
		fail_one_node(run, node);
	} else if (what < 68) {
		partition(run);
	} else if (what < 72) {
		cut_all_power(run);
	} else if (what < 84 && node != other && node_awake(node)) {
		cluster_trace(run->cluster, "the link from %s to %s is reset", node->profile.name,
			      other->profile.name);
		network_hang_up(node, other, true);
	} else if (what < 94) {
		slow_down(run, node);
	} else if (what < 98) {
		join(run, node);
	} else {
		remove_member(run, node, other);
	}
}

void nemesis_run(struct fault_run *run, usec time)
{
	struct cluster *cluster = run->cluster;
	usec end = cluster->clock.now + time, pace = MILLISECONDS(random_between(run->random, 300, 4000));

	while (cluster->clock.now < end) {
		cluster_run_for(cluster, random_between(run->random, 0, pace));
		if (run->fault_profile == FAULTS_ALL)
			inject_fault(run);
		else if (run->fault_profile == FAULTS_NONE)
			slow_down(run, any_node(run));
		else
			cluster_run_for(cluster,
					fail_one_node(run, any_node(run)) - cluster->clock.now + SECONDS(5));
	}
}

static void end_all_faults(struct fault_run *run)
{
	network_heal(run->cluster);
	for (size_t i = 0; i < run->cluster->count; i++) {
		restart_or_thaw(&run->cluster->nodes[i], 0);
		run->cluster->nodes[i].uplink = 0;
		sim_disk_settings(run->cluster->nodes[i].disk)->sync_time = MILLISECONDS(2);
	}
}

static bool removal_pending(const struct view *view)
{
	for (uint32_t i = 0; i < view->member_count; i++)
		if (view->members[i].retiring)
			return true;
	return false;
}

static void stop_removed_nodes(struct fault_run *run)
{
	for (int second = 0; second < REMOVAL_SECONDS && removal_pending(cluster_view(run->cluster));
	     second++)
		cluster_run_for(run->cluster, SECONDS(1));
	for (size_t i = 0; i < run->cluster->count; i++) {
		struct node *node = &run->cluster->nodes[i];
		const struct member *member = view_member(cluster_view(run->cluster), node->id);

		if (member && member->state == MEMBER_REMOVED)
			lose_for_good(run, node);
	}
}

/* Run a recovery, as an operator does when peers are lost for good. It is refused where it is not needed. */
static void recover(struct fault_run *run)
{
	struct node *node = any_node(run);
	bool at_risk = false;
	struct future future;

	while (node->read_only || node->profile.role == ROLE_EDGE)
		node = any_node(run);

	for (size_t i = 0; i < run->cluster->count; i++)
		at_risk |= status_at_risk(node->peer, run->cluster->nodes[i].id);
	run->may_lose_synced |= at_risk;
	cluster_trace(run->cluster, "%s recovers", node->profile.name);
	peer_recover(node->peer, future_begin(&future));
	int result = future_await(node, &future);

	if (result != 0 && result != -EALREADY)
		fault_run_fail(run, "%s cannot recover: %d", node->profile.name, result);
	run->coverage->recoveries += result == 0;
}

/* Take an edge or a read-only peer away during a recovery, which must not remove it. */
static void freeze_or_crash(struct fault_run *run, struct node *node)
{
	note_fault(run, node, run->cluster->clock.now);
	if (random_percent(run->random, 50))
		node_freeze(node, true);
	else
		node_crash(node, true);
}

void nemesis_stop(struct fault_run *run)
{
	struct cluster *cluster = run->cluster;
	bool disaster = run->fault_profile == FAULTS_ALL && !run->restored && random_percent(run->random, 8);

	end_all_faults(run);
	if (run->fault_profile != FAULTS_ALL)
		return;
	cluster_run_for(cluster, SECONDS(10));
	stop_removed_nodes(run);
	run->disaster = disaster;
	if (!disaster)
		return;
	for (size_t i = 0; i < cluster->count; i++)
		if (random_percent(run->random, 60) &&
		    (!may_keep(&cluster->nodes[i]) || count_keepers(run) > 1))
			lose_for_good(run, &cluster->nodes[i]);
	for (struct node *node = cluster->nodes; node < cluster->nodes + cluster->count; node++)
		if (node->peer && (node->read_only || node->profile.role == ROLE_EDGE) &&
		    random_percent(run->random, 50))
			freeze_or_crash(run, node);
	cluster_run_for(cluster, SECONDS(5));
	recover(run);
	end_all_faults(run);
}
