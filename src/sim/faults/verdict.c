#include "core/peer/peer_state.h"
#include "core/replica/inodes.h"
#include "core/replica/policy.h"
#include "sim/faults/trial.h"

#include <errno.h>
#include <string.h>
#include <xxhash.h>

#define SETTLE_TIME SECONDS(60)
#define RECLAIM_TIME SECONDS(20)

/* NOLINTBEGIN(bugprone-macro-parentheses): `each` is a name to declare. */
#define EACH_REPLICA(trial, each)                                                                            \
	for (struct node *each = next_replica(trial, 0); each; each = next_replica(trial, each->index + 1))
/* NOLINTEND(bugprone-macro-parentheses) */

static struct node *next_replica(struct trial *trial, size_t index)
{
	for (; index < trial->cluster->count; index++)
		if (!trial->dossiers[index].gone && trial->cluster->nodes[index].profile.role != ROLE_WITNESS)
			return &trial->cluster->nodes[index];
	return NULL;
}

static const char *stream_trouble(struct trial *trial, struct node *node, const struct stream *stream)
{
	const struct stream_config *config = stream->config;
	const struct tree *tree = &stream->tree;
	uint32_t keepers = view_count_possible_keepers(peer_view(node->peer)), replicas = 0;
	struct node *parent = cluster_node(trial->cluster, tree->parent);

	EACH_REPLICA (trial, other)
		replicas += other->profile.role != ROLE_EDGE;
	if (stream->applied != vector_get(&trial->newest, stream->id) ||
	    epoch_of(stream->applied) != config->epoch)
		return "is behind";
	if (stream->stable < stream->applied)
		return "does not know it to be stable";
	if (config->shadow_count < LESSER(config->policy.shadows, keepers - 1))
		return "is short of shadows";
	if (view_may_keep(peer_view(node->peer), config->home) && config->root != config->home)
		return "has a root that is not its home";
	if (!tree->place.bounded || tree->place.replicas != replicas)
		return "is not in a tree of all replicas";
	if (stream->whole && !stream_has_all_content(stream))
		return "lacks content that it is to hold";
	if (config->learner_count && config->shadow_count == config->policy.shadows)
		return "has more copies than it needs";
	if (tree->child_count > (config->policy.degree
					 ? GREATER(config->policy.degree, config->policy.shadows)
					 : tree->place.degree))
		return "has too many children";
	if (parent &&
	    (!parent->peer ||
	     tree->place.depth != streams_get(&parent->peer->streams, stream->id)->tree.place.depth + 1))
		return "has the wrong ancestors";
	return config_has_shadow(config, node->id) && tree->parent != config->root
		       ? "is a shadow and no child of the root"
		       : NULL;
}

static bool sweeping(struct trial *trial)
{
	struct cell cell;

	EACH_REPLICA (trial, node)
		if (cells_first(&peer_replica(node->peer)->cells, TAG_MISPLACED, 0, &cell))
			return true;
	return false;
}

static bool settled(struct trial *trial, bool insist)
{
	const struct view *view = cluster_view(trial->cluster);

	EACH_REPLICA (trial, node) {
		if (!node->peer || peer_view(node->peer)->index != view->index ||
		    node->peer->recreation.owed || !lease_valid(&node->peer->leases) ||
		    !session_may_vote(&node->peer->session) || !peer_readable(node->peer)) {
			if (insist)
				trial_fail(trial, "%s has not come back", node->profile.name);
			return false;
		}
	}
	EACH_REPLICA (trial, node) {
		EACH_STREAM (&node->peer->streams, stream) {
			const char *trouble = stream_trouble(trial, node, stream);

			if (trouble && insist)
				trial_fail(trial, "in the end, stream %u on %s %s", stream->id,
					   node->profile.name, trouble);
			if (trouble)
				return false;
		}
	}
	if (insist && (!workload_idle(trial) || sweeping(trial)))
		trial_fail(trial,
			   sweeping(trial) ? "files never reach their places" : "a call never returns");
	return workload_idle(trial) && !sweeping(trial);
}

static void settle(struct trial *trial)
{
	usec end = trial->cluster->clock.now + SETTLE_TIME;

	while (!settled(trial, trial->cluster->clock.now >= end))
		cluster_run_for(trial->cluster, MILLISECONDS(250));
}

static void mark_survivors(struct trial *trial)
{
	for (stream_id id = 1; id <= trial->newest.count; id++)
		for (struct deed *deed =
			     ledger_find(trial, (struct stamp){id, vector_get(&trial->newest, id)});
		     deed; deed = ledger_previous(trial, deed))
			deed->survives = true;
}

static void check_loss(struct trial *trial, const struct deed *deed)
{
	trial->coverage->records_lost++;
	if (trial->dossiers[deed->root->index].disturbed < deed->when - SECONDS(2))
		trial_fail(trial, STAMP_FORMAT " was lost, and its root %s was not", STAMP_PARTS(deed->stamp),
			   deed->root->profile.name);
}

static void replay(struct trial *trial, struct model *model, const struct deed *deed)
{
	struct operation *operation = &trial->operations[deed->operation];
	const struct change *change = &operation->change;

	if (operation->survives)
		trial_fail(trial, "operation %u took effect twice", deed->operation);
	if (operation->result != 0 && operation->result != -EIO)
		trial_fail(trial, "operation %u took effect, though it failed with %s", deed->operation,
			   strerrorname_np(-operation->result));
	if (operation->counts && change->offset != model_size(model, change->file))
		trial_fail(trial, "operation %u wrote the counter without holding its lock", deed->operation);
	operation->survives = true;
	const char *objection = model_apply(model, operation, deed->files[1]);

	if (objection)
		trial_fail(trial, "operation %u took effect, but %s", deed->operation, objection);
}

static bool may_change_nothing(const struct change *change)
{
	return change->kind == CHANGE_RENAME || change_unlocks(change);
}

static void check_promises(struct trial *trial, const struct model *model)
{
	for (uint32_t i = 1; i <= trial->operation_count; i++) {
		const struct operation *operation = &trial->operations[i];

		if (operation->result == 0 && !operation->deed && !may_change_nothing(&operation->change))
			trial_fail(trial, "operation %u succeeded, and no root ordered it", i);
		if (operation->must_last && operation->lost && operation->survives)
			trial_fail(trial, "the lock of operation %u ended, though nobody else wanted it", i);
		if (operation->synced && operation->deed && !operation->survives && !trial->may_lose_synced &&
		    !may_change_nothing(&operation->change))
			trial_fail(trial, "operation %u was synced, and is lost", i);
	}
	for (size_t i = 0; i < trial->synced_files.count && !trial->may_lose_synced; i++) {
		file_id file;

		memcpy(&file, trial->synced_files.rows[i].key->data, sizeof(file));
		if (!model_has(model, file))
			trial_fail(trial, "file %llx was synced, and is lost", (unsigned long long)file);
	}
}

/* Files with no name go some seconds after the last use. */
static void compare_replicas(struct trial *trial, const struct model *model)
{
	usec end = trial->cluster->clock.now + RECLAIM_TIME;
	const char *difference;
	file_id where;

	EACH_REPLICA (trial, node) {
		if (node->profile.role != ROLE_MIRROR)
			reader_read_all(trial, node);
		while ((difference = model_compare(model, node, &where)) && trial->cluster->clock.now < end)
			cluster_run_for(trial->cluster, SECONDS(1));
		if (difference)
			trial_fail(trial, "on %s, at file %llx: %s", node->profile.name,
				   (unsigned long long)where, difference);
		watch_audit(trial, node);
	}
}

static void compare_times(struct trial *trial)
{
	struct node *first = next_replica(trial, 0);
	struct inode inode = {0}, other;

	while (inode_next(peer_replica(first->peer), inode.id, &inode)) {
		EACH_REPLICA (trial, node) {
			replica_stat(peer_replica(node->peer), inode.id, &other);
			struct walltime a = inode_ctime(&inode), b = inode_ctime(&other);

			if (a.seconds != b.seconds || a.nanoseconds != b.nanoseconds)
				trial_fail(trial, "%s and %s differ in the ctime of file %llx",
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

static void check_inheritance(struct trial *trial)
{
	EACH_REPLICA (trial, node) {
		uint64_t cached = digest_inheritance(node->peer);

		inheritance_clear(&peer_replica(node->peer)->inherited);
		if (digest_inheritance(node->peer) != cached)
			trial_fail(trial, "%s has cached a policy or a pin that has ended",
				   node->profile.name);
	}
}

static void check_placement(struct trial *trial)
{
	struct inode inode = {0};

	for (struct peer *peer = next_replica(trial, 0)->peer;
	     inode_next(peer_replica(peer), inode.id, &inode);) {
		const struct stream_config *config = view_stream_config(peer_view(peer), inode.stream);
		struct file_policy placement = policy_in_force(peer_replica(peer), peer_view(peer), inode.id);

		if (inode.ephemeral_session && !is_up(peer_view(peer), inode.ephemeral_session))
			trial_fail(trial, "file %llx has outlived its writer's session",
				   (unsigned long long)inode.id);
		if (inode.id != RENAME_TOKEN && (!policy_equal(&placement.policy, &config->policy) ||
						 (placement.root && placement.root != config->home)))
			trial_fail(trial, "file %llx is not where its policy puts it",
				   (unsigned long long)inode.id);
	}
}

void verdict_reach(struct trial *trial)
{
	struct model *model = model_new();

	settle(trial);
	cluster_run_for(trial->cluster, SECONDS(2)); /* For files of lifetime `mount` to go. */
	settle(trial);
	for (size_t i = 0; i < trial->cluster->count; i++) {
		trial->cluster->nodes[i].open_file = 0;
		trial->coverage->files_rescued += trial->cluster->nodes[i].rescued_count;
	}
	mark_survivors(trial);
	for (const struct deed *deed = trial->deeds; deed < trial->deeds + trial->deed_count; deed++) {
		if (!deed->survives)
			check_loss(trial, deed);
		else if (deed->operation)
			replay(trial, model, deed);
	}
	check_promises(trial, model);
	compare_replicas(trial, model);
	compare_times(trial);
	check_inheritance(trial);
	check_placement(trial);
	model_free(model);
}
