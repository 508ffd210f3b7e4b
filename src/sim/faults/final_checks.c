/* Implements the final checks: it waits for the volume to settle, replays the surviving records on the model,
 * and compares every replica with that. */
#include "sim/faults/final_checks.h"

#include "core/peer/peer_state.h"
#include "core/replica/inodes.h"
#include "core/replica/policy.h"
#include "sim/faults/invariants.h"
#include "sim/faults/model.h"
#include "sim/faults/operator.h"
#include "sim/faults/ordered_records.h"
#include "sim/faults/reader.h"
#include "sim/faults/workload.h"

#include <errno.h>
#include <string.h>
#include <xxhash.h>

#define SETTLE_TIME SECONDS(60)
#define RECLAIM_TIME SECONDS(20)

/* NOLINTBEGIN(bugprone-macro-parentheses): `each` is a name to declare. */
#define EACH_REPLICA(run, each)                                                                              \
	for (struct node *each = next_replica(run, 0); each; each = next_replica(run, each->index + 1))
/* NOLINTEND(bugprone-macro-parentheses) */

static struct node *next_replica(struct fault_run *run, size_t index)
{
	for (; index < run->cluster->count; index++)
		if (!run->node_states[index].gone && run->cluster->nodes[index].profile.role != ROLE_WITNESS)
			return &run->cluster->nodes[index];
	return NULL;
}

static const char *stream_problem(struct fault_run *run, struct node *node, const struct stream *stream)
{
	const struct stream_config *config = stream->config;
	const struct tree *tree = &stream->tree;
	uint32_t keepers = view_count_possible_keepers(peer_view(node->peer)), replicas = 0;
	uint32_t asked = view_shadows_asked(peer_view(node->peer), &config->policy);
	struct node *parent = cluster_node(run->cluster, tree->parent);

	EACH_REPLICA (run, other)
		replicas += other->profile.role != ROLE_EDGE;
	if (stream->applied != vector_get(&run->newest, stream->id) ||
	    epoch_of(stream->applied) != config->epoch)
		return "is behind";
	if (stream->stable < stream->applied)
		return "does not know it to be stable";
	if (config->retired)
		return stream->dormant && !usage_of(stream->streams->usage, stream->id).files
			       ? NULL
			       : "is retired, and still in use";
	if (config->shadow_count < LESSER(asked, keepers - 1))
		return "is short of shadows";
	if (view_may_keep(peer_view(node->peer), config->home) && config->root != config->home)
		return "has a root that is not its home";
	if (!tree->place.bounded || tree->place.replicas != replicas)
		return "is not in a tree of all replicas";
	if (stream->whole && !stream_has_all_content(stream))
		return "lacks content that it is to hold";
	if (config->learner_count && config->shadow_count == asked)
		return "has more copies than it needs";
	if (tree->child_count >
	    (config->policy.degree ? GREATER(config->policy.degree, asked) : tree->place.degree))
		return "has too many children";
	if (parent &&
	    (!parent->peer ||
	     tree->place.depth != streams_get(&parent->peer->streams, stream->id)->tree.place.depth + 1))
		return "has the wrong ancestors";
	return config_has_shadow(config, node->id) && tree->parent != config->root
		       ? "is a shadow and no child of the root"
		       : NULL;
}

static bool sweeping(struct fault_run *run)
{
	struct cell cell;

	EACH_REPLICA (run, node)
		if (cells_first(&peer_replica(node->peer)->cells, TAG_MISPLACED, 0, &cell))
			return true;
	return false;
}

static bool has_latest_view(const struct node *node, const struct view *view)
{
	const struct roster_entry *entry = roster_find(&view->roster, node->id);

	if (!view_is_edge(view, node->id))
		return peer_view(node->peer)->index == view->index;
	return view_version_reaches(view_version_of(peer_view(node->peer)), view_version_for_edges(view)) &&
	       entry && entry->state == MEMBER_UP &&
	       entry->member == subscription_member(&node->peer->subscription);
}

static bool settled(struct fault_run *run, bool must_be_settled)
{
	const struct view *view = cluster_view(run->cluster);

	EACH_REPLICA (run, node) {
		if (!node->peer || !has_latest_view(node, view) || node->peer->recreation.to_recreate ||
		    !leases_in_touch(&node->peer->leases) || !session_may_vote(&node->peer->session) ||
		    view_member(view, node->id)->condition != CONDITION_WELL || !peer_readable(node->peer)) {
			if (must_be_settled)
				fault_run_fail(run, "%s has not come back", node->profile.name);
			return false;
		}
	}
	EACH_REPLICA (run, node) {
		EACH_STREAM (&node->peer->streams, stream) {
			const char *problem = stream_problem(run, node, stream);

			if (problem && must_be_settled)
				fault_run_fail(run, "in the end, stream %u on %s %s", stream->id,
					       node->profile.name, problem);
			if (problem)
				return false;
		}
	}
	if (must_be_settled && (!workload_idle(run) || sweeping(run)))
		fault_run_fail(run,
			       sweeping(run) ? "files never reach their places" : "a call never returns");
	return workload_idle(run) && !sweeping(run);
}

static void settle(struct fault_run *run)
{
	usec end = run->cluster->clock.now + SETTLE_TIME;

	while (!settled(run, run->cluster->clock.now >= end))
		cluster_run_for(run->cluster, MILLISECONDS(250));
}

static void mark_survivors(struct fault_run *run)
{
	for (stream_id id = 1; id <= run->newest.count; id++)
		for (struct ordered_record *ordered =
			     ordered_records_find(run, (struct stamp){id, vector_get(&run->newest, id)});
		     ordered; ordered = ordered_records_previous(run, ordered))
			ordered->survives = true;
}

static void check_loss(struct fault_run *run, const struct ordered_record *ordered)
{
	run->coverage->records_lost++;
	if (run->node_states[ordered->root->index].last_fault < ordered->when - SECONDS(2))
		fault_run_fail(run, STAMP_FORMAT " was lost, and its root %s was not",
			       STAMP_PARTS(ordered->stamp), ordered->root->profile.name);
}

static void replay(struct fault_run *run, struct model *model, const struct ordered_record *ordered)
{
	struct operation *operation = &run->operations[ordered->operation];
	const struct change *change = &operation->change;

	if (operation->survives)
		fault_run_fail(run, "operation %u took effect twice", ordered->operation);
	if (operation->result != 0 && operation->result != -EIO)
		fault_run_fail(run, "operation %u took effect, though it failed with %s", ordered->operation,
			       strerrorname_np(-operation->result));
	if (operation->writes_counter && change->offset != model_size(model, change->file))
		fault_run_fail(run, "operation %u wrote the counter without holding its lock",
			       ordered->operation);
	operation->survives = true;
	const char *problem = model_apply(model, operation, ordered->files[1]);

	if (problem)
		fault_run_fail(run, "operation %u took effect, but %s", ordered->operation, problem);
}

static bool may_change_nothing(const struct change *change)
{
	return change->kind == CHANGE_RENAME || change_unlocks(change);
}

static void check_operations(struct fault_run *run, const struct model *model)
{
	for (uint32_t i = 1; i <= run->operation_count; i++) {
		const struct operation *operation = &run->operations[i];

		if (operation->result == 0 && !operation->record && !may_change_nothing(&operation->change))
			fault_run_fail(run, "operation %u succeeded, and no root ordered it", i);
		if (operation->must_last && operation->lost && operation->survives)
			fault_run_fail(run, "the lock of operation %u ended, though nobody else wanted it",
				       i);
		if (operation->synced && operation->record && !operation->survives && !run->may_lose_synced &&
		    !may_change_nothing(&operation->change))
			fault_run_fail(run, "operation %u was synced, and is lost", i);
	}
	for (size_t i = 0; i < run->synced_files.count && !run->may_lose_synced; i++) {
		file_id file;

		memcpy(&file, run->synced_files.rows[i].key->data, sizeof(file));
		if (!model_has(model, file))
			fault_run_fail(run, "file %llx was synced, and is lost", (unsigned long long)file);
	}
}

/* A file with no name is dropped only some seconds after its last use, so a difference gets that long to go
 * away. */
static void compare_replicas(struct fault_run *run, const struct model *model)
{
	usec end = run->cluster->clock.now + RECLAIM_TIME;
	const char *difference;
	file_id where;

	EACH_REPLICA (run, node) {
		if (node->profile.role != ROLE_MIRROR)
			reader_read_all(run, node);
		while ((difference = model_compare(model, node, &where)) && run->cluster->clock.now < end)
			cluster_run_for(run->cluster, SECONDS(1));
		if (difference)
			fault_run_fail(run, "on %s, at file %llx: %s", node->profile.name,
				       (unsigned long long)where, difference);
		invariants_check_replica(run, node);
	}
}

static void compare_times(struct fault_run *run)
{
	struct node *first = next_replica(run, 0);
	struct inode inode = {0}, other;

	while (inode_next(peer_replica(first->peer), inode.id, &inode)) {
		EACH_REPLICA (run, node) {
			replica_stat(peer_replica(node->peer), inode.id, &other);
			struct walltime a = inode_ctime(&inode), b = inode_ctime(&other);

			if (a.seconds != b.seconds || a.nanoseconds != b.nanoseconds)
				fault_run_fail(run, "%s and %s differ in the ctime of file %llx",
					       first->profile.name, node->profile.name,
					       (unsigned long long)inode.id);
		}
	}
}

static bool is_up(const struct view *view, session_id session)
{
	for (uint32_t i = 0; i < view->member_count; i++)
		if (view->members[i].session == session)
			return view->members[i].state == MEMBER_UP;
	for (uint32_t i = 0; i < view->edge_session_count; i++)
		if (view->edge_sessions[i].id == session)
			return !view->edge_sessions[i].down;
	return false;
}

static uint64_t digest_inheritance(struct peer *peer)
{
	struct inode inode = {0};
	uint64_t digest = 0;

	while (inode_next(peer_replica(peer), inode.id, &inode)) {
		struct file_policy placement = policy_in_force(peer_replica(peer), peer_view(peer), inode.id);

		digest = XXH3_64bits_withSeed(&placement, sizeof(placement), digest) +
			 pins_cover(&peer->pins, inode.id);
	}
	return digest;
}

static void check_inheritance(struct fault_run *run)
{
	EACH_REPLICA (run, node) {
		uint64_t cached = digest_inheritance(node->peer);

		inheritance_clear(&peer_replica(node->peer)->inherited);
		if (digest_inheritance(node->peer) != cached)
			fault_run_fail(run, "%s has cached a policy or a pin that has ended",
				       node->profile.name);
	}
}

static void check_placement(struct fault_run *run)
{
	struct inode inode = {0};

	for (struct peer *peer = next_replica(run, 0)->peer;
	     inode_next(peer_replica(peer), inode.id, &inode);) {
		const struct stream_config *config = view_stream_config(peer_view(peer), inode.stream);
		struct file_policy placement = policy_in_force(peer_replica(peer), peer_view(peer), inode.id);

		if (inode.ephemeral_session && !is_up(peer_view(peer), inode.ephemeral_session))
			fault_run_fail(run, "file %llx has outlived its writer's session",
				       (unsigned long long)inode.id);
		if (inode.id != RENAME_TOKEN && (!policy_equal(&placement.policy, &config->policy) ||
						 (placement.root && placement.root != config->home)))
			fault_run_fail(run, "file %llx is not where its policy puts it",
				       (unsigned long long)inode.id);
	}
}

void final_checks_run(struct fault_run *run)
{
	struct model *model = model_new();

	settle(run);
	cluster_run_for(run->cluster, SECONDS(2)); /* Let files of lifetime `mount` expire. */
	settle(run);
	for (size_t i = 0; i < run->cluster->count; i++) {
		run->cluster->nodes[i].open_file = 0;
		run->coverage->files_rescued += run->cluster->nodes[i].rescued_count;
	}
	EACH_REPLICA (run, node)
		if (run->node_states[node->index].damaged ||
		    (!run->disaster && random_percent(run->random, 10)))
			operator_scrub(run, node);
	mark_survivors(run);
	for (const struct ordered_record *ordered = run->records; ordered < run->records + run->record_count;
	     ordered++) {
		if (!ordered->survives)
			check_loss(run, ordered);
		else if (ordered->operation)
			replay(run, model, ordered);
	}
	check_operations(run, model);
	compare_replicas(run, model);
	compare_times(run);
	check_inheritance(run);
	check_placement(run);
	model_free(model);
}
