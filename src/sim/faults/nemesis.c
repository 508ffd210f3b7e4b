/* Implements the faults. */
#include "sim/faults/nemesis.h"

#include "sim/faults/operator.h"
#include "sim/faults/releases.h"

#include <stdio.h>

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
	fault_run_note_fault(run, node, end);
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
		fault_run_note_fault(run, &cluster->nodes[a], end);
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
		fault_run_note_fault(run, node, clock->now);
		node_crash(node, true);
		clock_schedule(clock, clock->now + draw_outage(run) / 2, restart_or_thaw, node, 0);
	}
}

/* This fault loses the most records: two peers are cut off together and go on writing, and then random peers
 * lose power. */
static void isolate_pair_and_cut_power(struct fault_run *run, struct node *node)
{
	struct cluster *cluster = run->cluster;
	struct node *companion = fault_run_any_node(run);

	cluster_trace(cluster, "%s and %s are cut off together", node->profile.name, companion->profile.name);
	network_isolate(node, true);
	network_isolate(companion, true);
	network_block(node, companion, false);
	network_block(companion, node, false);
	for (size_t i = 0; i < cluster->count; i++)
		fault_run_note_fault(run, &cluster->nodes[i], cluster->clock.now + SECONDS(6));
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
	usec queue = random_percent(random, 50) ? random_between(random, 0, SECONDS(3)) : 0;

	/* Data for a fleet shows no voter that its sender lives, so there a longer queue is a fault. */
	if (run->fleet && run->fault_profile == FAULTS_NONE)
		queue /= 3;
	/* Data that heartbeats have been passing must not get ahead of them at once. That is an outage. */
	if (node->uplink_free_at <= run->cluster->clock.now)
		node->uplink_queue = queue;
	node->wall_offset = SECONDS(random_between(random, -40000000, 40000000));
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
	fault_run_note_fault(run, node, run->cluster->clock.now);
	peer_set_addresses(node->peer, addresses);
	node_schedule_run(node);
}

static void cure(void *context, uint64_t unused)
{
	struct node *node = context;

	(void)unused;
	ailment_end(node->cluster->user, node);
}

/* This outlasts the timers by which a peer is found to be unwell. Damage is left out, since other faults
 * could take the good copies away. */
static void make_unwell(struct fault_run *run, struct node *node)
{
	struct clock *clock = &run->cluster->clock;
	usec end = clock->now + random_between(run->random, SECONDS(1), SECONDS(20));

	if (run->node_states[node->index].ailment != AILMENT_NONE)
		return;
	fault_run_note_fault(run, node, end);
	ailment_begin(run, node, (enum ailment)random_between(run->random, AILMENT_FULL, AILMENT_DAMAGE - 1));
	clock_schedule(clock, end, cure, node, 0);
}

static void inject_fault(struct fault_run *run)
{
	struct node *node = fault_run_any_node(run), *other = fault_run_any_node(run);
	uint64_t what = random_below(run->random, 100);

	for (size_t i = 0; i < run->cluster->count; i++)
		if (random_percent(run->random, 30))
			back_up_or_restore(run, &run->cluster->nodes[i]);
	if (random_percent(run->random, 15))
		change_address(run, other);
	if (random_percent(run->random, run->ailment_percent))
		make_unwell(run, other);
	if (run->churns && random_percent(run->random, 40)) {
		if (random_percent(run->random, 50))
			operator_add_peer(run, node);
		else
			operator_remove_peer(run, node, other);
	} else if (run->upgrading && run->level == LEVEL_1 && random_percent(run->random, 20)) {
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
		operator_add_peer(run, node);
	} else {
		operator_remove_peer(run, node, other);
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
			slow_down(run, fault_run_any_node(run));
		else
			cluster_run_for(cluster, fail_one_node(run, fault_run_any_node(run)) -
							 cluster->clock.now + SECONDS(5));
	}
}

static void end_all_faults(struct fault_run *run)
{
	network_heal(run->cluster);
	for (size_t i = 0; i < run->cluster->count; i++) {
		run->node_states[i].capacity = 0;
		ailment_end(run, &run->cluster->nodes[i]);
		sim_disk_settings(run->cluster->nodes[i].disk)->capacity = UINT64_MAX;
		restart_or_thaw(&run->cluster->nodes[i], 0);
		network_widen(&run->cluster->nodes[i]);
		sim_disk_settings(run->cluster->nodes[i].disk)->sync_time = MILLISECONDS(2);
	}
}

/* Take an edge or a read-only peer away during a recovery, which must not remove it. */
static void freeze_or_crash(struct fault_run *run, struct node *node)
{
	fault_run_note_fault(run, node, run->cluster->clock.now);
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
	operator_finish_removals(run);
	run->disaster = disaster;
	if (!disaster)
		return;
	for (size_t i = 0; i < cluster->count; i++)
		if (random_percent(run->random, 60) &&
		    (!fault_run_may_keep(&cluster->nodes[i]) || fault_run_count_keepers(run) > 1))
			fault_run_lose_node(run, &cluster->nodes[i]);
	for (struct node *node = cluster->nodes; node < cluster->nodes + cluster->count; node++)
		if (node->peer && (node->read_only || node->profile.role == ROLE_EDGE) &&
		    random_percent(run->random, 50))
			freeze_or_crash(run, node);
	cluster_run_for(cluster, SECONDS(5));
	operator_recover(run);
	end_all_faults(run);
	if (run->min_copies > fault_run_count_keepers(run))
		operator_set_min_copies(run, 1);
}
