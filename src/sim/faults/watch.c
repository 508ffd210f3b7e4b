#include "core/peer/peer_state.h"
#include "core/replica/inodes.h"
#include "sim/faults/trial.h"

#include <stdlib.h>
#include <xxhash.h>

#define DRIFT_MARGIN 50 /* Staleness is measured on a clock that may be slow by one part in this. */

#define RECORD_HEAD_MAX 200
#define RECORDS_SPARE 2 /* In each stream: one from the parent, and one that is pulled. */

static const struct deed *deed_of(const struct trial *trial, const struct node *node, struct stamp stamp)
{
	const struct deed *deed = ledger_find(trial, stamp);

	if (!deed && stamp.at)
		trial_fail(trial, "%s has " STAMP_FORMAT ", which no root ordered", node->profile.name,
			   STAMP_PARTS(stamp));
	return deed;
}

static void check_causal_order(struct trial *trial, struct node *node, const struct stream *stream)
{
	const struct deed *deed = deed_of(trial, node, (struct stamp){stream->id, stream->applied});

	for (stream_id id = 1; deed && id <= deed->past.count; id++) {
		struct stamp needed = {id, vector_get(&deed->past, id)};
		const struct stream *other = streams_get(&node->peer->streams, id);

		if (needed.at > (other ? other->applied : 0))
			trial_fail(trial,
				   "%s shows " STAMP_FORMAT " before " STAMP_FORMAT
				   ", which its writer had seen",
				   node->profile.name, STAMP_PARTS(deed->stamp), STAMP_PARTS(needed));
	}
}

static void check_state(struct trial *trial, struct node *node, const struct inode *inode)
{
	const struct deed *deed = deed_of(trial, node, inode->stamp);

	for (size_t i = 0; deed && i < COUNT(deed->files); i++)
		if (deed->files[i] == inode->id && deed->digests[i] != file_digest(node, inode))
			trial_fail(trial, "at " STAMP_FORMAT ", file %llx on %s is not what its root had",
				   STAMP_PARTS(deed->stamp), (unsigned long long)inode->id,
				   node->profile.name);
}

static void check_applied(struct trial *trial, struct node *node, const struct deed *deed)
{
	struct inode inode;

	for (size_t i = 0; i < COUNT(deed->files); i++)
		if (replica_stat(peer_replica(node->peer), deed->files[i], &inode) == 0 &&
		    !inode_nameless(&inode) &&
		    (inode.stamp.at == 0 || deed_of(trial, node, inode.stamp) < deed))
			trial_fail(trial, "%s has passed " STAMP_FORMAT ", but its file %llx has not",
				   node->profile.name, STAMP_PARTS(deed->stamp),
				   (unsigned long long)inode.id);
}

void watch_audit(struct trial *trial, struct node *node)
{
	struct inode inode = {0};

	while (inode_next(peer_replica(node->peer), inode.id, &inode)) {
		char *path = replica_path(peer_replica(node->peer), inode.id);

		/* One with no path may be partly reclaimed, or have missed writes to a file that others
		 * dropped. */
		if (path)
			check_state(trial, node, &inode);
		free(path);
	}
	EACH_STREAM (&node->peer->streams, stream)
		for (const struct deed *deed =
			     deed_of(trial, node, (struct stamp){stream->id, stream->applied});
		     deed; deed = ledger_previous(trial, deed))
			check_applied(trial, node, deed);
}

/* Note that `name` stands for `digest`. Returns whether it has stood for nothing else. */
static bool unambiguous(struct table *names, struct slice name, uint64_t digest)
{
	struct buffer *key = buffer_of(name), *value = buffer_of(slice_of(&digest, sizeof(digest)));
	struct buffer *earlier = table_swap(names, key, value);
	bool same = !earlier || slice_equal(buffer_slice(earlier), buffer_slice(value));

	buffer_unref(earlier);
	buffer_unref(key);
	buffer_unref(value);
	return same;
}

static void check_one_council(struct trial *trial, struct node *node)
{
	const struct view *view = peer_view(node->peer);
	struct buffer *encoded = view_encode(view);
	uint64_t edition[] = {view->generation, view->index};

	if (!unambiguous(&trial->contents, slice_of(edition, sizeof(edition)),
			 XXH3_64bits(encoded->data, encoded->size)))
		trial_fail(trial, "%s has another view %llu than its peers", node->profile.name,
			   (unsigned long long)view->index);
	buffer_unref(encoded);
}

static void check_memory(struct trial *trial, struct node *node)
{
	size_t waiting = 0, unshed = 0, record = trial->largest_write + RECORD_HEAD_MAX;
	size_t spare = RECORDS_SPARE * record * node->peer->streams.count;

	EACH_STREAM (&node->peer->streams, stream) {
		const struct record_log *log = &stream->log;

		waiting += log->end_offset - log_offset(log, stream->next);
		unshed += log_offset(log, stream->next) - log_offset(log, stream->next_to_strip);
	}
	if (waiting > node->peer->env.memory + spare || unshed > node->peer->env.memory / 4)
		trial_fail(trial, "%s holds %zu bytes to apply and %zu to send, beyond its bounds",
			   node->profile.name, waiting, unshed);
}

static void remember_view(struct trial *trial, const struct view *view)
{
	if (trial->view && view_version_reaches(view_version_of(trial->view), view_version_of(view)))
		return;
	view_free(trial->view);
	trial->view = view_copy(view);
}

void watch_node(struct node *node)
{
	struct trial *trial = node->cluster->user;
	struct dossier *dossier = &trial->dossiers[node->index];
	bool switched = dossier->switching && peer_readable(node->peer);

	if (dossier->view != peer_view(node->peer)->index) {
		check_one_council(trial, node);
		remember_view(trial, peer_view(node->peer));
	}
	dossier->view = peer_view(node->peer)->index;
	check_memory(trial, node);
	level_watch_node(node);
	trial->coverage->migrations += node->peer->streams.weak_until > dossier->weak_until;
	dossier->weak_until = node->peer->streams.weak_until;
	dossier->switching = !peer_readable(node->peer);
	dossier->restored &= !lease_valid(&node->peer->leases) || node->peer->session.identity.copied;
	if (dossier->switching)
		return;
	EACH_STREAM (&node->peer->streams, stream) {
		if (switched || stream->applied != vector_get(&dossier->checked, stream->id))
			check_causal_order(trial, node, stream);
		vector_set(&dossier->checked, stream->id, stream->applied);
	}
	bool arrived = subscription_host(&node->peer->subscription) &&
		       node->peer->subscription.id != dossier->subscription;

	dossier->subscription = arrived ? node->peer->subscription.id : dossier->subscription;
	trial->coverage->catchups += switched;
	trial->coverage->stays += arrived;
	if (switched || arrived)
		watch_audit(trial, node);
}

static void check_one_history(struct trial *trial, struct node *node, const struct inode *inode,
			      const struct file_status *status)
{
	uint64_t name[] = {inode->id, status->epoch, status->version};

	if (!unambiguous(&trial->contents, slice_of(name, sizeof(name)), file_digest(node, inode)))
		trial_fail(trial, "epoch %llu, version %llu of file %llx names two contents",
			   (unsigned long long)status->epoch, (unsigned long long)status->version,
			   (unsigned long long)inode->id);
}

static void check_staleness(struct trial *trial, struct node *node, const struct stream *stream,
			    int64_t staleness_ms)
{
	usec staleness = MILLISECONDS(staleness_ms);
	usec then = trial->cluster->clock.now - staleness - staleness / DRIFT_MARGIN;
	const struct deed *deed =
		ledger_find(trial, (struct stamp){stream->id, vector_get(&trial->newest, stream->id)});

	while (deed && deed->when >= then)
		deed = ledger_previous(trial, deed);
	if (deed && deed->stamp.at > stream->applied)
		trial_fail(trial, "%s claims a staleness of %lld ms, but lacks " STAMP_FORMAT,
			   node->profile.name, (long long)staleness_ms, STAMP_PARTS(deed->stamp));
}

/* The root, if by every parent's own account the node is in its tree at that depth. */
static struct node *root_above(struct trial *trial, struct node *node, stream_id id, uint32_t depth)
{
	uint32_t epoch = streams_get(&node->peer->streams, id)->epoch;

	for (; depth > 0; depth--) {
		const struct tree *tree = &streams_get(&node->peer->streams, id)->tree;
		struct node *parent = cluster_node(trial->cluster, tree->parent);
		const struct stream *above =
			parent && parent->peer ? streams_get(&parent->peer->streams, id) : NULL;
		const struct child *edge =
			above && above->epoch == epoch ? tree_child(&above->tree, node->id) : NULL;

		if (!edge || !edge->bounded || edge->join_id != tree->join_id)
			return NULL;
		node = parent;
	}
	return root_active(streams_get(&node->peer->streams, id)) ? node : NULL;
}

static void check_lag(struct trial *trial, struct node *node, const struct inode *inode,
		      const struct file_status *status)
{
	struct node *root = root_above(trial, node, inode->stream, status->depth);
	struct inode newest;

	if (!root || !peer_readable(root->peer) ||
	    replica_stat(peer_replica(root->peer), inode->id, &newest) != 0 ||
	    !stamp_equal(newest.arrived, inode->arrived) ||
	    epoch_of(streams_get(&node->peer->streams, inode->stream)->applied) !=
		    streams_get(&root->peer->streams, inode->stream)->epoch)
		return;
	if (newest.version > inode->version + status->lag_bound)
		trial_fail(trial, "%s is %llu versions behind in file %llx, beyond its bound of %llu",
			   node->profile.name, (unsigned long long)(newest.version - inode->version),
			   (unsigned long long)inode->id, (unsigned long long)status->lag_bound);
}

void watch_file(struct trial *trial, struct node *node, file_id file)
{
	struct file_status status;
	struct inode inode;

	if (replica_stat(peer_replica(node->peer), file, &inode) != 0 ||
	    status_of_file(node->peer, file, &status) != 0)
		trial_fail(trial, "%s lists file %llx and does not have it", node->profile.name,
			   (unsigned long long)file);
	check_state(trial, node, &inode);
	check_one_history(trial, node, &inode, &status);
	if (status.staleness_ms != UNKNOWN)
		check_staleness(trial, node, streams_get(&node->peer->streams, inode.stream),
				status.staleness_ms);
	if (status.lag != UNKNOWN)
		check_lag(trial, node, &inode, &status);
}

static void check_keeper(struct trial *trial, peer_id keeper, struct stamp stamp)
{
	struct node *node = cluster_node(trial->cluster, keeper);
	position durable = 0;
	struct slice value;
	struct key key;

	key_start(&key, TAG_STREAM, stamp.stream);
	if (sim_disk_get_durable(node->disk, slice_of(key.data, key.size), &value)) {
		struct wire wire = wire_reader(value);

		wire_position(&wire, &durable);
	}
	if (durable < stamp.at && !trial->dossiers[node->index].restored && !trial->may_lose_synced)
		trial_fail(trial,
			   "an fsync returned while " STAMP_FORMAT " was not on the disk of its keeper %s",
			   STAMP_PARTS(stamp), node->profile.name);
}

void watch_durable(struct trial *trial, struct stamp stamp)
{
	remember_view(trial, cluster_view(trial->cluster));
	const struct stream_config *config = view_stream_config(trial->view, stamp.stream);

	if (!config)
		return;
	check_keeper(trial, config->root, stamp);
	for (uint32_t i = 0; i < config->shadow_count; i++)
		check_keeper(trial, config->shadows[i], stamp);
}
