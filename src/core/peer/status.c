/* Works out the status of a file, of another member, and of this peer. */
#include "copse/core/peer/status.h"

#include "core/peer/peer_state.h"

#include <errno.h>
#include <string.h>
#include <sys/stat.h>

/* A replica is cut off if what it knows of its root's head is older than this plus some round trips. By then
 * it has asked the root itself. */
#define HEAD_AGE_MAX MILLISECONDS(1700)

static bool cut_off(const struct peer *peer, const struct stream *stream)
{
	const struct contact *upstream = contacts_find(&peer->contacts, peer->contacts.upstream);

	if (stream->root_state)
		return !stream->root_state->active || !lease_valid(&peer->leases);
	return !stream->tree.place.bounded || !stream->freshness.newest.asked ||
	       peer->env.now - stream->freshness.newest.asked >
		       HEAD_AGE_MAX +
			       4 * GREATER(contact_of(&peer->contacts, stream->config->root)->round_trip,
					   upstream ? upstream->round_trip : 0);
}

/* Versions of the file that have arrived and wait to be applied. */
static uint64_t count_unapplied(const struct stream *stream, file_id file)
{
	uint64_t count = 0;

	for (uint64_t index = stream->next_to_apply; index < stream->log.end; index++) {
		const struct log_entry *entry = log_at(&stream->log, index);

		count += entry->raises_version && (entry->file == file || entry->other_file == file);
	}
	return count;
}

static void describe_lag(const struct stream *stream, const struct inode *inode, struct file_status *status)
{
	uint64_t lag = count_unapplied(stream, inode->id), newest;
	bool complete = freshness_newest_version(stream, inode->id, &newest);

	lag = GREATER(lag, newest - LESSER(newest, inode->version));
	/* A lag beyond the bound means that an ancestor has stopped waiting, and word of that has not come
	 * down yet. The status stays as it is, with an unknown lag. */
	if (lag > status->lag_bound)
		return;
	status->lag = (int64_t)lag;
	if (status->state != STATE_ABSENT)
		status->state = lag == 0 && complete ? STATE_CURRENT : STATE_BEHIND;
}

static bool is_absent(const struct peer *peer, const struct inode *inode)
{
	if (!peer->env.role->has_files)
		return true;
	return S_ISDIR(inode->mode) ? inode->missing == 1 : inode->missing && !inode->held;
}

/* A regular file's tree has the peers that hold its stream whole, and those that lead to its followers. */
static void describe_tree(struct peer *peer, const struct stream *stream, const struct inode *inode,
			  struct file_status *status)
{
	const struct tree *tree = &stream->tree;
	uint32_t whole_replicas = tree->place.replicas - LESSER(tree->place.partials, tree->place.replicas);
	bool regular = S_ISREG(inode->mode);

	for (const struct child *child = tree->children; child < tree->children + tree->child_count; child++)
		if (!regular || child->whole || id_map_get(&child->follows, inode->id))
			status->children[status->child_count++] = child->peer;
	uint32_t room = DEGREE_MAX - status->child_count;
	uint32_t subscribers =
		hosting_followers(&peer->hosting, inode->id, status->children + status->child_count, room);

	status->child_count += LESSER(subscribers, room);
	status->replicas = regular ? whole_replicas + id_map_get(&tree->follows, inode->id)
				   : tree->place.replicas + subscribers;
	status->replicas =
		GREATER(status->replicas + (peer->env.role->needs_host && !is_absent(peer, inode)), 1);
}

static void describe_place(const struct stream *stream, struct file_status *status)
{
	const struct tree *tree = &stream->tree;

	status->parent = tree->parent;
	status->depth = tree->parent ? tree->place.depth : 0;
	memcpy(status->ancestors, tree->place.ancestors, status->depth * sizeof(peer_id));
	status->window = tree->place.window;
	status->lag_bound = (uint64_t)status->depth * status->window;
}

/* News of a file comes down the hosts, and its content down its own tree, so the bound is that of the longer
 * way. */
static void describe_file_tree(struct peer *peer, const struct inode *inode, struct file_status *status)
{
	struct file_tree *tree = file_tree_find(&peer->fleet.trees, inode->id);

	if (!tree || !status->parent || !file_tree_parent(&peer->fleet.trees, tree))
		return;
	status->parent = tree->ancestors[0];
	status->depth = tree->depth;
	memcpy(status->ancestors, tree->ancestors, tree->depth * sizeof(peer_id));
	status->lag_bound = GREATER(status->lag_bound, (uint64_t)tree->depth * status->window);
	status->replicas += tree->edge_depth + file_tree_size(tree) - 1;
	status->child_count = tree->child_count;
	for (uint32_t i = 0; i < tree->child_count; i++)
		status->children[i] = tree->children[i].peer;
}

bool status_of_fleet(struct peer *peer, struct fleet_status *status)
{
	const struct fleet *fleet = &peer->fleet;

	*status = (struct fleet_status){.size = fleet_size(fleet),
					.neighbours = fleet->overlay.count,
					.ring_lookups = fleet->trees.ring_lookups,
					.walks_found = fleet->trees.walks_found,
					.maintained_replicas = density_count_replicas(&fleet->density)};
	return peer->subscription.shares;
}

int status_of_file(struct peer *peer, file_id file, struct file_status *status)
{
	struct inode inode;
	int error = replica_stat(&peer->replica, file, &inode);
	const struct stream_config *config = error ? NULL : view_stream_config(peer->env.view, inode.stream);

	if (!config)
		return -ESTALE;
	struct stream *stream = streams_get(&peer->streams, inode.stream);

	env_read_clock(&peer->env);
	*status = (struct file_status){.version = inode.version,
				       .epoch = file_epoch(&peer->streams, &inode),
				       .lag = UNKNOWN,
				       .staleness_ms = UNKNOWN,
				       .state = is_absent(peer, &inode) ? STATE_ABSENT : STATE_CUT_OFF,
				       .root = config->root,
				       .shadow_count = config->shadow_count};
	memcpy(status->shadows, config->shadows, sizeof(status->shadows));
	if (!stream)
		return 0;
	describe_place(stream, status);
	describe_tree(peer, stream, &inode, status);
	describe_file_tree(peer, &inode, status);
	freshness_update(stream);
	if (stream->freshness.at)
		status->staleness_ms =
			(peer->env.now - stream->freshness.at + MILLISECONDS(1) - 1) / MILLISECONDS(1);
	if (!cut_off(peer, stream))
		describe_lag(stream, &inode, status);
	return 0;
}

/* How many records of this peer's history follow `at`. */
static uint64_t count_after(struct peer *peer, const struct stream *stream, position at)
{
	uint64_t count = 0;
	struct epoch_begin begin;

	for (; stream_next_epoch(&peer->replica, stream->id, epoch_of(at), &begin);
	     at = epoch_start(begin.epoch))
		count += 1 + (begin.previous > at ? begin.previous - at : 0);
	return count + (stream->applied > at ? stream->applied - at : 0);
}

static void describe_store(struct peer *peer, peer_id member, struct member_status *status)
{
	const struct contact *contact = contact_of(&peer->contacts, member);

	status->to_fetch = contact->store.to_fetch;
	status->lost_files = contact->store.lost_files;
	status->kept = removal_bytes_kept(&peer->streams, member);
	/* Nobody takes a withdrawn peer's heartbeats, so its links look broken. */
	status->parted_from =
		peer->disk_monitor.withdrawn ? 0 : contacts_parted_from(&peer->contacts, member);
	status->undialable_from = contacts_undialable_from(&peer->contacts, member);
	if (!contact->store.margin || !view_role(peer->env.view, member)->in_trees)
		return;
	status->spare = GREATER(space_spare(&peer->space, member), 0);
	status->full = space_is_full(&peer->space, member) ||
		       view_member(peer->env.view, member)->condition == CONDITION_FULL;
}

/* Whether a summary says that no member lacks anything that this peer has. */
static bool all_have_own(const struct peer *peer)
{
	EACH_LIVE_STREAM (&peer->streams, stream)
		if (peer->contacts.is_edge ||
		    !contacts_all_have(&peer->contacts, (struct stamp){stream->id, stream->applied}))
			return false;
	return peer->env.role->has_files;
}

void status_of_member(struct peer *peer, peer_id other, struct member_status *status)
{
	const struct contact *contact = contact_of(&peer->contacts, other);
	bool self = other == peer->env.self;

	env_read_clock(&peer->env);
	*status = (struct member_status){.heard = contacts_reach(&peer->contacts, other),
					 .lag = self ? 0 : UNKNOWN,
					 .round_trip = UNKNOWN,
					 .level = upgrade_level_known_by(&peer->upgrade, other),
					 .holds_level_back =
						 !self && upgrade_held_back_by(&peer->upgrade, other),
					 .hung = self ? disk_monitor_hung(&peer->disk_monitor)
						      : contacts_report_hung(&peer->contacts, other),
					 .spare = UNKNOWN};
	if (!status->heard)
		return;
	describe_store(peer, other, status);
	if (self)
		return;
	if (!contacts_hear(&peer->contacts, other)) {
		status->lag = all_have_own(peer) ? 0 : UNKNOWN;
		return;
	}
	status->round_trip = contact->round_trip;
	if (!view_role(peer->env.view, other)->has_files || !peer->env.role->has_files)
		return;
	status->lag = 0;
	EACH_LIVE_STREAM (&peer->streams, stream)
		status->lag += (int64_t)count_after(peer, stream, vector_get(&contact->applied, stream->id));
}

/* Of an edge that it has no link to, a peer knows how far all those below the same member have got. */
void status_of_edge(struct peer *peer, const struct roster_entry *edge, struct member_status *status)
{
	const struct contact *member = contacts_find(&peer->contacts, edge->member);

	if (contacts_hear(&peer->contacts, edge->id) &&
	    (edge->id == peer->env.self || !peer->contacts.is_edge)) {
		status_of_member(peer, edge->id, status);
		return;
	}
	*status = (struct member_status){
		.heard = edge->state == MEMBER_UP && contacts_reach(&peer->contacts, edge->member) &&
			 (edge->member != peer->env.self || hosted_edges_get(&peer->hosted, edge->id)),
		.lag = UNKNOWN,
		.round_trip = UNKNOWN,
		.level = peer->env.view->level,
		.spare = UNKNOWN};
	if (!status->heard || !member || !member->has_edges || !peer->env.role->has_files)
		return;
	EACH_LIVE_STREAM (&peer->streams, stream)
		if (vector_get(&member->below, stream->id) < stream->applied)
			return;
	status->lag = 0;
}

bool status_waits_for(struct peer *peer, peer_id other)
{
	const struct member *member = view_member(peer->env.view, other);

	if (!member || contacts_reach(&peer->contacts, other) || member->state == MEMBER_REMOVED)
		return false;
	for (uint32_t i = 0; i < peer->env.view->stream_count; i++) {
		const struct stream_config *config = &peer->env.view->streams[i];

		if (!config->retired && !root_in_reach(&peer->streams, config) &&
		    (config->root == other || config_has_shadow(config, other)))
			return true;
	}
	return member->voter && !quorum_reachable(&peer->quorum);
}

static enum availability availability_of(const struct peer *peer)
{
	if (session_removed(&peer->session))
		return AVAILABILITY_REMOVED;
	if (peer->session.superseded)
		return AVAILABILITY_SUPERSEDED;
	if (peer->session.identity.copied)
		return AVAILABILITY_COPIED;
	EACH_LIVE_STREAM (&peer->streams, stream)
		if (!stream->config->retired && (!root_in_reach(&peer->streams, stream->config) ||
						 epoch_of(stream->applied) != stream->epoch))
			return AVAILABILITY_WAITING;
	return leases_in_touch(&peer->leases) &&
			       (!peer->env.role->needs_host || subscription_host(&peer->subscription))
		       ? AVAILABILITY_WRITABLE
		       : AVAILABILITY_WAITING;
}

static void count_short_streams(const struct view *view, struct health *health)
{
	uint32_t members = view_count_keeping_members(view);

	for (const struct stream_config *config = view->streams; config < view->streams + view->stream_count;
	     config++) {
		uint32_t present = 0;

		if (config->retired)
			continue;
		for (uint32_t i = 0; i < config->shadow_count; i++)
			present += member_present(view_member(view, config->shadows[i]));
		health->streams++;
		health->streams_short +=
			present + 1 < LESSER(view_shadows_asked(view, &config->policy) + 1, members);
		health->streams_below_min += present + 1 < view_min_copies(view);
	}
}

void status_of_peer(struct peer *peer, struct health *health)
{
	bool behind = session_member(&peer->env)->condition == CONDITION_BEHIND;

	env_read_clock(&peer->env);
	*health = (struct health){
		.availability = availability_of(peer),
		.catching_up = peer->catchup.supplier || !replica_readable(&peer->replica) || behind,
		.caught_up_files = peer->staging.files,
		.caught_up_bytes = peer->staging.bytes +
				   (behind ? peer->fetches.bytes - peer->condition.fetched_before : 0),
		.cached_bytes = peer->cache.queue.size,
		.cache_size = peer->cache.size,
		.pinned_files = peer->fill.files,
		.pinned_bytes = peer->fill.bytes,
		.repairs = peer->fetches.repairs,
		.served_bytes = peer->fetches.served_bytes};
	count_short_streams(peer->env.view, health);
	for (peer_id member = 1; member <= peer->contacts.count && !health->to_rebalance; member++)
		if (contacts_reach(&peer->contacts, member) &&
		    contact_of(&peer->contacts, member)->store.rebalancing)
			health->to_rebalance = GREATER(space_imbalance(&peer->space), 1);
}
