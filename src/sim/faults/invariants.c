/* Implements the invariants by comparing each peer's state with the ordered records. */
#include "sim/faults/invariants.h"

#include "core/peer/peer_state.h"
#include "core/replica/inodes.h"
#include "sim/faults/level_invariants.h"
#include "sim/faults/ordered_records.h"

#include <stdlib.h>
#include <xxhash.h>

#define DRIFT_MARGIN 50 /* Staleness is measured on a clock that may be slow by one part in this. */

#define RECORD_HEAD_MAX 200
/* Records that each stream may have beyond the budget: one from the parent, and one that is pulled. */
#define RECORDS_SPARE 2

static const struct ordered_record *ordered_record_at(const struct fault_run *run, const struct node *node,
						      struct stamp stamp)
{
	const struct ordered_record *ordered = ordered_records_find(run, stamp);

	if (!ordered && stamp.at)
		fault_run_fail(run, "%s has " STAMP_FORMAT ", which no root ordered", node->profile.name,
			       STAMP_PARTS(stamp));
	return ordered;
}

static void check_causal_order(struct fault_run *run, struct node *node, const struct stream *stream)
{
	const struct ordered_record *ordered =
		ordered_record_at(run, node, (struct stamp){stream->id, stream->applied});

	for (stream_id id = 1; ordered && id <= ordered->dependencies.count; id++) {
		struct stamp needed = {id, vector_get(&ordered->dependencies, id)};
		const struct stream *other = streams_get(&node->peer->streams, id);

		if (needed.at > (other ? other->applied : 0))
			fault_run_fail(run,
				       "%s shows " STAMP_FORMAT " before " STAMP_FORMAT
				       ", which its writer had seen",
				       node->profile.name, STAMP_PARTS(ordered->stamp), STAMP_PARTS(needed));
	}
}

static void check_state(struct fault_run *run, struct node *node, const struct inode *inode)
{
	const struct ordered_record *ordered = ordered_record_at(run, node, inode->stamp);

	for (size_t i = 0; ordered && i < COUNT(ordered->files); i++)
		if (ordered->files[i] == inode->id && ordered->digests[i] != file_digest(node, inode))
			fault_run_fail(run, "at " STAMP_FORMAT ", file %llx on %s is not what its root had",
				       STAMP_PARTS(ordered->stamp), (unsigned long long)inode->id,
				       node->profile.name);
}

static void check_applied(struct fault_run *run, struct node *node, const struct ordered_record *ordered)
{
	struct inode inode;

	for (size_t i = 0; i < COUNT(ordered->files); i++)
		if (replica_stat(peer_replica(node->peer), ordered->files[i], &inode) == 0 &&
		    !inode_nameless(&inode) &&
		    (inode.stamp.at == 0 || ordered_record_at(run, node, inode.stamp) < ordered))
			fault_run_fail(run, "%s has passed " STAMP_FORMAT ", but its file %llx has not",
				       node->profile.name, STAMP_PARTS(ordered->stamp),
				       (unsigned long long)inode.id);
}

void invariants_check_replica(struct fault_run *run, struct node *node)
{
	struct inode inode = {0};

	while (inode_next(peer_replica(node->peer), inode.id, &inode)) {
		char *path = replica_path(peer_replica(node->peer), inode.id);

		/* A file with no path may be partly reclaimed, or may have missed writes after others dropped
		 * it. */
		if (path)
			check_state(run, node, &inode);
		free(path);
	}
	EACH_STREAM (&node->peer->streams, stream)
		for (const struct ordered_record *ordered =
			     ordered_record_at(run, node, (struct stamp){stream->id, stream->applied});
		     ordered; ordered = ordered_records_previous(run, ordered))
			check_applied(run, node, ordered);
}

/* Remember that `name` stands for `digest`. Returns false if it has stood for another. */
static bool remember_digest(struct table *names, struct slice name, uint64_t digest)
{
	struct buffer *key = buffer_of(name), *value = buffer_of(slice_of(&digest, sizeof(digest)));
	struct buffer *earlier = table_swap(names, key, value);
	bool same = !earlier || slice_equal(buffer_slice(earlier), buffer_slice(value));

	buffer_unref(earlier);
	buffer_unref(key);
	buffer_unref(value);
	return same;
}

static void check_one_council(struct fault_run *run, struct node *node, bool with_roster)
{
	struct view copy = *peer_view(node->peer);
	const struct view *view = &copy;
	uint64_t version[] = {view->generation, view->index, with_roster};

	copy.roster = with_roster ? copy.roster : (struct roster){0};
	struct buffer *encoded = view_encode(view);

	if (!remember_digest(&run->digests, slice_of(version, sizeof(version)),
			     XXH3_64bits(encoded->data, encoded->size)))
		fault_run_fail(run, "%s has another view %llu than its peers", node->profile.name,
			       (unsigned long long)view->index);
	buffer_unref(encoded);
}

static void check_memory(struct fault_run *run, struct node *node)
{
	size_t waiting = 0, unstripped = 0, record = run->largest_write + RECORD_HEAD_MAX;
	size_t spare = RECORDS_SPARE * record * node->peer->streams.count;

	EACH_STREAM (&node->peer->streams, stream) {
		const struct record_log *log = &stream->log;

		waiting += log->end_offset - log_offset(log, stream->next_to_apply);
		unstripped += log_offset(log, stream->next_to_apply) - log_offset(log, stream->next_to_strip);
	}
	if (waiting > node->peer->env.memory + spare || unstripped > node->peer->env.memory / 4)
		fault_run_fail(run, "%s holds %zu bytes to apply and %zu to send, beyond its bounds",
			       node->profile.name, waiting, unstripped);
}

static void count_view_changes(struct coverage *coverage, const struct view *old, const struct view *view)
{
	for (uint32_t i = 0; i < LESSER(old->member_count, view->member_count); i++) {
		const struct member *was = &old->members[i], *is = &view->members[i];
		uint32_t condition = is->condition != was->condition ? is->condition : CONDITION_WELL;

		coverage->full += condition == CONDITION_FULL;
		coverage->behind += condition == CONDITION_BEHIND;
		coverage->slow_disks += condition == CONDITION_SLOW_DISK;
		coverage->drains +=
			was->draining && was->state != MEMBER_REMOVED && is->state == MEMBER_REMOVED;
	}
	for (uint32_t i = 0; i < LESSER(old->stream_count, view->stream_count); i++)
		coverage->retirements += view->streams[i].retired && !old->streams[i].retired;
}

/* A file may be on its way into a stream as that is retired, but none has been changed there. */
static void check_retirements(struct fault_run *run, const struct view *old, const struct view *view)
{
	for (stream_id id = 1; id <= LESSER(old->stream_count, view->stream_count); id++) {
		const struct stream_config *config = view_stream_config(view, id);
		struct node *root = cluster_node(run->cluster, config->root);
		struct inode inode = {0};

		if (!config->retired || view_stream_config(old, id)->retired || !root->peer ||
		    !peer_readable(root->peer))
			continue;
		while (inode_next(peer_replica(root->peer), inode.id, &inode))
			if (inode.names && inode.stream == id && inode.stamp.stream == id)
				fault_run_fail(run, "stream %u is retired, and has file %llx", id,
					       (unsigned long long)inode.id);
	}
}

static void remember_view(struct fault_run *run, const struct view *view)
{
	if (run->view && view_version_reaches(view_version_of(run->view), view_version_of(view)))
		return;
	if (run->view) {
		count_view_changes(run->coverage, run->view, view);
		check_retirements(run, run->view, view);
	}
	for (uint32_t i = 0; i < view->edge_session_count; i++)
		run->edge_taken_for_dead |= view->edge_sessions[i].down;
	view_free(run->view);
	run->view = view_copy(view);
}

static void count_peer_changes(struct coverage *coverage, struct node_state *state, const struct peer *peer)
{
	coverage->migrations += peer->streams.weak_until > state->weak_until;
	state->weak_until = peer->streams.weak_until;
	coverage->withdrawals += peer->disk_monitor.withdrawn && !state->withdrawn;
	state->withdrawn = peer->disk_monitor.withdrawn;
	coverage->rebalancings += peer->rebalancer.active && !state->rebalancing;
	state->rebalancing = peer->rebalancer.active;
	coverage->repairs += peer->fetches.repairs > state->repairs;
	state->repairs = peer->fetches.repairs;
}

void invariants_check_node(struct node *node)
{
	struct fault_run *run = node->cluster->user;
	struct node_state *state = &run->node_states[node->index];
	bool switched = state->switching && peer_readable(node->peer);

	if (state->view != peer_view(node->peer)->index) {
		check_one_council(run, node, false);
		if (!node->peer->env.role->needs_host || peer_view(node->peer)->level < LEVEL_2) {
			check_one_council(run, node, true);
			remember_view(run, peer_view(node->peer));
		}
	}
	state->view = peer_view(node->peer)->index;
	check_memory(run, node);
	level_invariants_check_node(node);
	count_peer_changes(run->coverage, state, node->peer);
	state->switching = !peer_readable(node->peer);
	state->restored &= !leases_in_touch(&node->peer->leases) || node->peer->session.identity.copied;
	if (state->switching)
		return;
	EACH_STREAM (&node->peer->streams, stream) {
		if (switched || stream->applied != vector_get(&state->checked, stream->id))
			check_causal_order(run, node, stream);
		vector_set(&state->checked, stream->id, stream->applied);
	}
	bool arrived = subscription_host(&node->peer->subscription) &&
		       node->peer->subscription.id != state->subscription;

	state->subscription = arrived ? node->peer->subscription.id : state->subscription;
	run->coverage->catchups += switched;
	run->coverage->subscriptions += arrived;
	run->coverage->handovers += arrived && subscription_relayed(&node->peer->subscription);
	if (switched || arrived)
		invariants_check_replica(run, node);
}

static void check_one_history(struct fault_run *run, struct node *node, const struct inode *inode,
			      const struct file_status *status)
{
	uint64_t name[] = {inode->id, status->epoch, status->version};

	if (!remember_digest(&run->digests, slice_of(name, sizeof(name)), file_digest(node, inode)))
		fault_run_fail(run, "epoch %llu, version %llu of file %llx names two contents",
			       (unsigned long long)status->epoch, (unsigned long long)status->version,
			       (unsigned long long)inode->id);
}

static void check_staleness(struct fault_run *run, struct node *node, const struct stream *stream,
			    int64_t staleness_ms)
{
	usec staleness = MILLISECONDS(staleness_ms);
	usec then = run->cluster->clock.now - staleness - staleness / DRIFT_MARGIN;
	const struct ordered_record *ordered =
		ordered_records_find(run, (struct stamp){stream->id, vector_get(&run->newest, stream->id)});

	while (ordered && ordered->when >= then)
		ordered = ordered_records_previous(run, ordered);
	if (ordered && ordered->stamp.at > stream->applied)
		fault_run_fail(run, "%s claims a staleness of %lld ms, but lacks " STAMP_FORMAT,
			       node->profile.name, (long long)staleness_ms, STAMP_PARTS(ordered->stamp));
}

/* Returns the root if, by every parent's own account, the node is in its tree at this depth. Otherwise
 * returns NULL. */
static struct node *root_above(struct fault_run *run, struct node *node, stream_id id, uint32_t depth)
{
	uint32_t epoch = streams_get(&node->peer->streams, id)->epoch;

	for (; depth > 0; depth--) {
		const struct tree *tree = &streams_get(&node->peer->streams, id)->tree;
		struct node *parent = cluster_node(run->cluster, tree->parent);
		const struct stream *above =
			parent && parent->peer ? streams_get(&parent->peer->streams, id) : NULL;
		const struct child *child =
			above && above->epoch == epoch ? tree_child(&above->tree, node->id) : NULL;

		if (!child || !child->bounded || child->join_id != tree->join_id)
			return NULL;
		node = parent;
	}
	return root_active(streams_get(&node->peer->streams, id)) ? node : NULL;
}

static void check_lag(struct fault_run *run, struct node *node, const struct inode *inode,
		      const struct file_status *status)
{
	struct node *root = root_above(run, node, inode->stream, status->depth);
	struct inode newest;

	if (!root || !peer_readable(root->peer) ||
	    replica_stat(peer_replica(root->peer), inode->id, &newest) != 0 ||
	    !stamp_equal(newest.arrived, inode->arrived) ||
	    epoch_of(streams_get(&node->peer->streams, inode->stream)->applied) !=
		    streams_get(&root->peer->streams, inode->stream)->epoch)
		return;
	if (newest.version > inode->version + status->lag_bound)
		fault_run_fail(run, "%s is %llu versions behind in file %llx, beyond its bound of %llu",
			       node->profile.name, (unsigned long long)(newest.version - inode->version),
			       (unsigned long long)inode->id, (unsigned long long)status->lag_bound);
}

void invariants_check_file(struct fault_run *run, struct node *node, file_id file)
{
	struct file_status status;
	struct inode inode;

	if (replica_stat(peer_replica(node->peer), file, &inode) != 0 ||
	    status_of_file(node->peer, file, &status) != 0)
		fault_run_fail(run, "%s lists file %llx and does not have it", node->profile.name,
			       (unsigned long long)file);
	check_state(run, node, &inode);
	check_one_history(run, node, &inode, &status);
	if (status.staleness_ms != UNKNOWN)
		check_staleness(run, node, streams_get(&node->peer->streams, inode.stream),
				status.staleness_ms);
	if (status.lag != UNKNOWN)
		check_lag(run, node, &inode, &status);
}

static bool is_on_disk(const struct node *node, struct stamp stamp)
{
	position durable = 0;
	struct slice value;
	struct key key;

	key_start(&key, TAG_STREAM, stamp.stream);
	if (sim_disk_get_durable(node->disk, slice_of(key.data, key.size), &value)) {
		struct wire wire = wire_reader(value);

		wire_position(&wire, &durable);
	}
	return durable >= stamp.at;
}

static void check_keeper(struct fault_run *run, peer_id keeper, struct stamp stamp)
{
	struct node *node = cluster_node(run->cluster, keeper);

	if (!is_on_disk(node, stamp) && !run->node_states[node->index].restored && !run->may_lose_synced)
		fault_run_fail(
			run, "an fsync returned while " STAMP_FORMAT " was not on the disk of its keeper %s",
			STAMP_PARTS(stamp), node->profile.name);
}

static void check_min_copies(struct fault_run *run, struct stamp stamp)
{
	uint32_t copies = run->restored;

	for (size_t i = 0; i < run->cluster->count && copies < run->min_copies; i++)
		copies += is_on_disk(&run->cluster->nodes[i], stamp);
	if (copies < run->min_copies && !run->may_lose_synced)
		fault_run_fail(run,
			       "an fsync returned while " STAMP_FORMAT " was on fewer disks than min_copies",
			       STAMP_PARTS(stamp));
}

void invariants_check_durable(struct fault_run *run, struct stamp stamp)
{
	if (cluster_view(run->cluster))
		remember_view(run, cluster_view(run->cluster));
	const struct stream_config *config = view_stream_config(run->view, stamp.stream);

	check_min_copies(run, stamp);
	if (!config || config->retired)
		return;
	check_keeper(run, config->root, stamp);
	for (uint32_t i = 0; i < config->shadow_count; i++)
		check_keeper(run, config->shadows[i], stamp);
}

void invariants_check_own_disk(struct fault_run *run, const struct client *client, struct stamp stamp)
{
	/* A longer fsync may have given up on a slow disk. */
	if (run->cluster->clock.now - client->asked < SECONDS(2) && !is_on_disk(client->node, stamp) &&
	    !run->may_lose_synced)
		fault_run_fail(run, "an fsync returned on %s while " STAMP_FORMAT " was not on its own disk",
			       client->node->profile.name, STAMP_PARTS(stamp));
}
