/* Chooses the unwell peers, and checks the calls, copies and stores of the others. */
#include "sim/faults/lasting.h"

#include "core/peer/peer_state.h"
#include "sim/faults/workload.h"

#define CALL_TIME_MAX SECONDS(12)
#define SETTLE_TIME SECONDS(60)
#define OPEN_SEGMENT (32 * KIB) /* At most, besides one write. */

static bool is_well(const struct fault_run *run, const struct node *node)
{
	return run->node_states[node->index].ailment == AILMENT_NONE;
}

/* A lock may be waited for as long as its holder takes. */
static void check_call(const struct client *client)
{
	const struct fault_run *run = client->run;
	usec took = run->cluster->clock.now - client->asked;

	if (is_well(run, client->node) && client->counter != COUNTER_LOCKING && took > CALL_TIME_MAX)
		fault_run_fail(run, "a call on %s, which is well, has waited since %.6f s",
			       client->node->profile.name, (double)client->asked / SECONDS(1));
}

static void run_checking_calls(struct fault_run *run, usec time)
{
	for (; time > 0; time -= SECONDS(1)) {
		cluster_run_for(run->cluster, SECONDS(1));
		for (size_t i = 0; i < run->cluster->count * CLIENTS_PER_NODE; i++) {
			const struct client *client =
				&run->node_states[i / CLIENTS_PER_NODE].clients[i % CLIENTS_PER_NODE];

			if (client->busy)
				check_call(client);
		}
	}
}

/* As many peers as the volume could lose at once, and any number of edges. Two copies of a blob never go bad
 * together, so a peer that has damage is the only one. */
static void make_unwell(struct fault_run *run)
{
	const struct view *view = cluster_view(run->cluster);
	uint32_t keepers = view_count_possible_keepers(view);
	uint32_t most = LESSER(LESSER(view->volume.policy.shadows, (view_count_voters(view) - 1) / 2),
			       (keepers - 1) / 2);
	size_t first = random_below(run->random, run->cluster->count);

	for (size_t i = 0, unwell = 0; i < run->cluster->count; i++) {
		struct node *node = &run->cluster->nodes[(first + i) % run->cluster->count];
		enum ailment ailment =
			(enum ailment)random_between(run->random, AILMENT_FULL, AILMENTS - 1 - (unwell > 0));

		if (node->profile.role == ROLE_EDGE) {
			if (random_percent(run->random, 50))
				ailment_begin(run, node,
					      random_percent(run->random, 70) ? AILMENT_NARROW_LINK
									      : AILMENT_HUNG);
		} else if (unwell < most) {
			ailment_begin(run, node, ailment);
			unwell = ailment == AILMENT_DAMAGE ? most : unwell + 1;
		}
	}
}

/* Whether the ailment is one with which a peer is sure to be of no use as a keeper. */
static bool is_unusable(const struct fault_run *run, const struct node *node)
{
	struct disk *disk = sim_disk_interface(node->disk);

	return run->node_states[node->index].ailment == AILMENT_HUNG ||
	       disk->room(disk) < disk->margin / 16 * 13;
}

static const char *keepers_problem(struct fault_run *run, const struct view *view, stream_id id)
{
	const struct stream_config *config = view_stream_config(view, id);
	uint32_t well = 0, well_mirrors = 0, copies = 0;

	for (struct node *node = run->cluster->nodes; node < run->cluster->nodes + run->cluster->count;
	     node++) {
		bool may_keep = is_well(run, node) && member_may_keep(view_member(view, node->id));

		well += may_keep;
		well_mirrors += may_keep && node->profile.role == ROLE_MIRROR;
	}
	for (uint32_t i = 0; i <= config->shadow_count; i++) {
		struct node *keeper = cluster_node(run->cluster, i ? config->shadows[i - 1] : config->root);

		if (is_unusable(run, keeper))
			return "a stream has a keeper that is hung or full";
		if (contact_of(&keeper->peer->contacts, keeper->id)->store.flush_time > MILLISECONDS(600))
			return "a stream has a keeper whose disk is slow";
		if (is_well(run, cluster_node(run->cluster, config->root)) &&
		    run->node_states[keeper->index].ailment == AILMENT_FAR &&
		    well_mirrors > config->policy.shadows)
			return "a stream has a far shadow, though a near mirror is free";
		copies += stream_has_all_content(streams_get(&keeper->peer->streams, id));
	}
	return copies < LESSER(config->policy.shadows + 1, well) ? "a stream is short of copies" : NULL;
}

static uint64_t live_bytes(const struct node *node)
{
	struct disk *disk = sim_disk_interface(node->disk);
	struct segment segment = {0};
	uint64_t bytes = 0;

	while (disk->next_segment(disk, segment.id, &segment))
		bytes += content_live_bytes(peer_replica(node->peer), segment.id);
	return bytes;
}

static const char *well_peer_problem(struct fault_run *run, struct node *node)
{
	struct member_status status;

	if (sim_disk_bytes(node->disk) > 2 * live_bytes(node) + OPEN_SEGMENT + run->largest_write)
		return "a well peer's store is far larger than its content";
	if (view_member(cluster_view(run->cluster), node->id)->condition != CONDITION_WELL)
		return "a well peer counts as unwell";
	EACH_LIVE_STREAM (&node->peer->streams, stream)
		if (node->peer->env.role->in_trees && !stream->config->retired && !stream->tree.place.bounded)
			return "a well peer stays out of a tree";
	for (struct node *other = run->cluster->nodes; other < run->cluster->nodes + run->cluster->count;
	     other++) {
		status_of_member(node->peer, other->id, &status);
		if (is_unusable(run, other) &&
		    member_in_trees(view_member(peer_view(node->peer), other->id)) && status.heard &&
		    !status.hung && !status.full)
			return "a well peer sees nothing wrong with one that is hung or full";
	}
	return NULL;
}

static const char *volume_problem(struct fault_run *run)
{
	const struct view *view = cluster_view(run->cluster);
	const char *problem = NULL;

	for (stream_id id = 1; id <= view->stream_count && !problem; id++)
		if (!view_stream_config(view, id)->retired)
			problem = keepers_problem(run, view, id);
	for (size_t i = 0; i < run->cluster->count && !problem; i++)
		if (is_well(run, &run->cluster->nodes[i]))
			problem = well_peer_problem(run, &run->cluster->nodes[i]);
	return problem;
}

void lasting_run(struct fault_run *run, usec time)
{
	run->coverage->lasting_runs++;
	cluster_run_for(run->cluster, random_between(run->random, 0, SECONDS(5)));
	make_unwell(run);
	run_checking_calls(run, time);
	run->working = false;
	usec end = run->cluster->clock.now + SETTLE_TIME;

	for (const char *problem; (problem = volume_problem(run)); run_checking_calls(run, SECONDS(1)))
		if (run->cluster->clock.now >= end)
			fault_run_fail(run, "while the faults last, %s", problem);
}
