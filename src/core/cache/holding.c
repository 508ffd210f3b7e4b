#include "core/cache/holding.h"

#include "core/hosting/update_flow.h"
#include "core/peer/peer_state.h"
#include "core/replica/policy.h"
#include "core/stream/follow.h"

#include <stdlib.h>
#include <sys/stat.h>

#define CACHE_SIZE ((uint64_t)10 * 1024 * MIB)

static struct peer *owner_of(struct replica *replica)
{
	return CONTAINER_OF(replica, struct peer, replica);
}

static void saved(struct replica *replica, const struct inode *inode)
{
	struct peer *peer = owner_of(replica);

	if (inode->ephemeral_session)
		expiry_note(peer, inode);
	if (inode->lacking && !peer_role(peer)->needs_host)
		missing_add(peer, inode->stream, inode->id);
	if (peer_role(peer)->holds_everything)
		return;
	if (inode->lacking && retention_covers(peer, inode))
		missing_add(peer, LIST_RETAINED, inode->id);
	cache_note(peer, inode, false);
}

static void dropped(struct replica *replica, const struct inode *inode)
{
	struct peer *peer = owner_of(replica);

	hosting_note_drop(peer, inode->id);
	if (inode->ephemeral_session)
		cells_list(&replica->cells, TAG_EPHEMERAL, inode->ephemeral_session, inode->id, false);
	if (peer_role(peer)->holds_everything)
		return;
	cells_list(&replica->cells, TAG_LACKING, inode->stream, inode->id, false);
	pins_drop(peer, inode->id);
	cache_forget(peer, inode);
}

static uint64_t draw(struct eviction_queue *queue)
{
	struct world *world = CONTAINER_OF(queue, struct peer, cache.queue)->world;

	return world->random(world);
}

void holding_open(struct peer *peer, uint64_t cache_size)
{
	peer->replica.saved = saved;
	peer->replica.dropped = dropped;
	TAILQ_INIT(&peer->fetches.searches);
	peer->cache.size = cache_size ? cache_size : CACHE_SIZE;
	peer->cache.queue = (struct eviction_queue){
		.policy = EVICT_DATA_DEFAULT, .capacity = peer->cache.size, .random = draw};
	peer->filling.retained.waiting = peer->filling.lost.waiting = true;
	pins_open(peer);
	cache_rescan(peer);
}

void holding_close(struct peer *peer)
{
	fetch_close(peer);
	eviction_queue_clear(&peer->cache.queue);
	free(peer->cache.spared);
}

void holding_follow_view(struct peer *peer, struct stream *stream)
{
	bool whole = view_holds_whole(peer->view, stream->config, peer->self);

	if (whole == stream->whole)
		return;
	stream->whole = whole;
	stream->filling = (struct list_pass){
		.waiting = cells_next_listed(&peer->replica.cells, TAG_LACKING, stream->id, 0) != 0};
	stream->intact = stream->flushing_intact = 0;
	cache_rescan(peer);
	if (whole && stream->applied != stream_received(stream)) {
		stream_drop_unapplied(stream); /* They may be hollow. */
		tree_rewind(peer, stream);
	}
}

void holding_prepare(struct peer *peer, const struct stream *stream, struct record *record,
		     const struct pending *caller)
{
	struct change *change = &record->change;
	struct inode inode;

	if (stream->whole || change->kind != CHANGE_WRITE)
		return;
	if (caller && requests_change(caller)->data.size == change_written(change)) {
		change->data = requests_change(caller)->data;
		change->flags &= ~(uint32_t)WRITE_METADATA_ONLY;
	} else if (replica_stat(&peer->replica, change->file, &inode) == 0 && !cache_follows(peer, &inode)) {
		record_strip_data(record);
	}
}

void holding_note_name(struct peer *peer, file_id directory, struct slice name)
{
	struct inode inode;
	struct entry entry;

	if (!peer->pins.any)
		return;
	pins_review_name(peer, directory, name);
	if (replica_lookup(&peer->replica, directory, name, &entry) != 0 ||
	    replica_stat(&peer->replica, entry.file, &inode) != 0)
		return;
	if (pins_cover(peer, inode.id))
		missing_add(peer, LIST_RETAINED, inode.id);
	else if (S_ISDIR(inode.mode) && !stamp_equal(inode.created, inode.named.stamp))
		peer->pins.need_review = true;
	else
		cache_note(peer, &inode, false);
}

void holding_note_record(struct peer *peer, struct stream *stream, const struct record *record)
{
	const struct change *change = &record->change;
	struct cells *cells = &peer->replica.cells;
	struct inode inode;

	if (peer_role(peer)->holds_everything)
		return;
	if (change_in_directory(change)) {
		holding_note_name(peer, change->file, change->name);
		if (change->kind == CHANGE_RENAME)
			holding_note_name(peer, change->from, change->from_name);
	} else if (change->kind == CHANGE_SET && policy_is_density(change->xattrs[0].name)) {
		missing_add(peer, LIST_RETAINED, change->file);
	} else if (change->kind == CHANGE_MOVE && change->stream != stream->id) {
		cells_list(cells, TAG_LACKING, stream->id, change->file, false);
		cells_list(cells, TAG_CACHED, stream->id, change->file, false);
		follow_review(peer, stream, change->file);
	} else if (change_is_metadata_only(change) &&
		   replica_stat(&peer->replica, change->file, &inode) == 0 && cache_follows(peer, &inode)) {
		/* It was sent before the parent knew. */
		fetch_prefetch(peer, inode.id, change->offset, change->length, FETCH_BACKGROUND);
	}
}
