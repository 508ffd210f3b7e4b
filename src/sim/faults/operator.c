/* Makes the operator's calls, and checks their results. */
#include "sim/faults/operator.h"

#include "sim/faults/releases.h"
#include "sim/faults/workload.h"
#include "sim/future.h"

#include <errno.h>

#define REMOVAL_SECONDS 60 /* How long a removal that has begun may take once the faults have ended. */
#define PEERS_MAX 9        /* No peer joins while there are this many. */
#define NODES_EVER_MAX 16  /* Counting those that were removed. */

/* The disk takes a few dozen of the run's largest writes. */
static void give_small_disk(struct fault_run *run, struct node *node)
{
	sim_disk_interface(node->disk)->margin = SIM_MARGIN_MIN;
	sim_disk_settings(node->disk)->capacity = run->node_states[node->index].capacity =
		SIM_MARGIN_MIN + WRITE_MAX * (uint64_t)random_between(run->random, 1, 3) +
		run->largest_write * (uint64_t)random_between(run->random, 10, 100);
}

static struct node *join(struct fault_run *run, struct node *through, enum role role)
{
	struct node *node = cluster_join(run->cluster, through, role);

	if (node && random_percent(run->random, run->small_disk_percent))
		give_small_disk(run, node);
	return node;
}

struct node *operator_admit(struct fault_run *run, struct node *through)
{
	struct cluster *cluster = run->cluster;
	enum role role = random_percent(run->random, run->partial_percent) ? ROLE_PARTIAL : ROLE_MIRROR;

	if (cluster->count > 1 && random_percent(run->random, 12))
		role = ROLE_WITNESS;
	else if (cluster->count > 2 * spares_majority(run) && random_percent(run->random, run->edge_percent))
		role = ROLE_EDGE;
	cluster->read_only = cluster->count > 2 && role != ROLE_WITNESS && random_percent(run->random, 5);
	cluster->cache_size = random_percent(run->random, 60) ? run->largest_write * 4 : 0;
	cluster->level = releases_draw_level(run);
	cluster->shares = run->sharing_percent && random_percent(run->random, run->sharing_percent);
	return join(run, through->read_only ? cluster->nodes : through, role);
}

struct node *operator_admit_to_fleet(struct fault_run *run)
{
	struct cluster *cluster = run->cluster;

	cluster->read_only = random_percent(run->random, 10);
	cluster->cache_size = random_percent(run->random, 40) ? run->largest_write * 4 : 0;
	cluster->paths = random_percent(run->random, 30) ? 2 : 0;
	cluster->level = releases_draw_level(run);
	cluster->shares = true;
	struct node *node = join(run, cluster->nodes, ROLE_EDGE);

	if (node) {
		node->undialable = random_percent(run->random, 15);
		run->node_states[node->index].seldom_writes = true;
		run->node_states[node->index].never_writes = random_percent(run->random, 70);
	}
	return node;
}

static bool is_removed(const struct fault_run *run, const struct node *node)
{
	return view_is_revoked(run->view, node->id) || view_edge_is_gone(run->view, node->id);
}

void operator_add_peer(struct fault_run *run, struct node *through)
{
	size_t peers = 0;

	for (size_t i = 0; i < run->cluster->count; i++)
		peers += !is_removed(run, &run->cluster->nodes[i]);
	if (!node_awake(through) || through->read_only || peers >= PEERS_MAX + run->fleet ||
	    run->cluster->count >= NODES_EVER_MAX + run->fleet)
		return;
	struct node *node = operator_admit(run, through);

	if (!node)
		return;
	fault_run_note_fault(run, node, run->cluster->clock.now);
	workload_start(run, node);
}

void operator_remove_peer(struct fault_run *run, struct node *asker, struct node *victim)
{
	uint32_t staying = 0;
	struct future future;

	for (size_t i = 0; i < run->cluster->count; i++)
		staying += run->node_states[i].last_fault != NEVER &&
			   fault_run_may_keep(&run->cluster->nodes[i]);
	if (!node_awake(asker) || asker == victim || staying <= GREATER(run->min_copies, 2))
		return;
	cluster_trace(run->cluster, "%s removes %s", asker->profile.name, victim->profile.name);
	fault_run_note_fault(run, victim, NEVER);
	peer_remove(asker->peer, victim->id, random_percent(run->random, 30), future_begin(&future));
	future_await(asker, &future);
}

static bool removal_pending(const struct view *view)
{
	for (uint32_t i = 0; i < view->member_count; i++)
		if (view->members[i].state != MEMBER_REMOVED &&
		    (view->members[i].retiring || view->members[i].draining))
			return true;
	return false;
}

void operator_finish_removals(struct fault_run *run)
{
	for (int second = 0; removal_pending(cluster_view(run->cluster)); second++) {
		if (second == REMOVAL_SECONDS)
			fault_run_fail(run, "a removal never ends");
		cluster_run_for(run->cluster, SECONDS(1));
	}
	for (size_t i = 0; i < run->cluster->count; i++)
		if (is_removed(run, &run->cluster->nodes[i]))
			fault_run_lose_node(run, &run->cluster->nodes[i]);
}

static struct node *any_voting_node(struct fault_run *run)
{
	struct node *node = fault_run_any_node(run);

	while (node->read_only || node->profile.role == ROLE_EDGE)
		node = fault_run_any_node(run);
	return node;
}

void operator_set_min_copies(struct fault_run *run, uint32_t copies)
{
	struct node *node = any_voting_node(run);
	struct future future;

	copies = LESSER(copies, fault_run_count_keepers(run));
	run->min_copies = LESSER(run->min_copies, copies);
	cluster_trace(run->cluster, "%s sets min_copies to %u", node->profile.name, copies);
	future_begin(&future)->timeout = SECONDS(60);
	peer_set_min_copies(node->peer, copies, &future.call);
	if (future_await(node, &future) != 0)
		fault_run_fail(run, "%s cannot set min_copies: %d", node->profile.name, future.result);
	cluster_run_for(run->cluster, SECONDS(2));
	run->min_copies = copies;
}

static void scrubbed(struct call *call, int result)
{
	(void)call, (void)result;
}

void operator_scrub(struct fault_run *run, struct node *node)
{
	for (int pass = 0; pass < 2; pass++) {
		struct scrub scrub = {.call.done = scrubbed};
		usec end = run->cluster->clock.now + SECONDS(120);

		peer_scrub(node->peer, &scrub);
		node_schedule_run(node);
		while (scrub.call.pending && clock_step(&run->cluster->clock, end))
			;
		if (scrub.call.pending)
			fault_run_fail(run, "a scrub on %s never ends", node->profile.name);
		if (scrub.differences ||
		    (scrub.files && !scrub.compared && fault_run_count_keepers(run) > 1 &&
		     run->level >= LEVEL_2 && node->profile.role == ROLE_MIRROR))
			fault_run_fail(run, "a scrub on %s finds a difference, or compares nothing",
				       node->profile.name);
		if (scrub.damaged || (scrub.repaired && (pass > 0 || !run->node_states[node->index].damaged)))
			fault_run_fail(run, "a scrub on %s finds damage that should be gone",
				       node->profile.name);
	}
	run->coverage->scrubs++;
}

void operator_recover(struct fault_run *run)
{
	struct node *node = any_voting_node(run);
	bool at_risk = false;
	struct future future;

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
