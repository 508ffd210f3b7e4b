/* Keeps the eviction queue in step with the replica. */
#include "core/cache/cache.h"

#include "core/peer/peer_state.h"
#include "core/replica/policy.h"
#include "core/stream/follow.h"

#include <sys/stat.h>
#include <xxhash.h>

#define FILE_COST 512    /* What a file counts for besides its content. */
#define SCAN_BUDGET 1024 /* Files in one run. */

static void review_follows(struct peer *peer, const struct inode *inode)
{
	struct stream *stream = peer_stream(peer, inode->stream);

	if (stream)
		follow_review(peer, stream, inode->id);
}

void cache_note(struct peer *peer, const struct inode *inode, bool wanted)
{
	const struct stream *stream = peer_stream(peer, inode->stream);
	struct eviction_queue *queue = &peer->cache.queue;
	struct eviction_item *item = eviction_queue_find(queue, inode->id);

	if (!S_ISREG(inode->mode) || peer_role(peer)->holds_everything || !stream)
		return;
	if (inode->held)
		cells_list(&peer->replica.cells, TAG_CACHED, stream->id, inode->id, true);
	bool retained = !stream->whole && retention_covers(peer, inode);

	if (!stream->whole && !retained && (inode->held || item || wanted))
		eviction_queue_put(queue, inode->id, inode->held + FILE_COST);
	else if (item)
		eviction_queue_remove(queue, item);
	else if (!retained)
		return;
	review_follows(peer, inode);
}

void cache_renew(struct peer *peer, const struct inode *inode)
{
	struct eviction_item *item = eviction_queue_find(&peer->cache.queue, inode->id);

	if (item)
		eviction_queue_remove(&peer->cache.queue, item);
	cache_note(peer, inode, true);
}

void cache_forget(struct peer *peer, const struct inode *inode)
{
	struct eviction_item *item = eviction_queue_find(&peer->cache.queue, inode->id);

	cells_list(&peer->replica.cells, TAG_CACHED, inode->stream, inode->id, false);
	if (item)
		eviction_queue_remove(&peer->cache.queue, item);
	review_follows(peer, inode);
}

void cache_rescan(struct peer *peer)
{
	peer->cache.scan_stream = !peer_role(peer)->holds_everything;
	peer->cache.scan_from = 0;
}

void cache_scan(struct peer *peer)
{
	struct cache *cache = &peer->cache;
	struct inode inode;

	for (int budget = SCAN_BUDGET; budget > 0 && cache->scan_stream; budget--) {
		const struct stream *stream = peer_stream(peer, cache->scan_stream);
		file_id file = stream && !stream->whole ? cells_next_listed(&peer->replica.cells, TAG_CACHED,
									    stream->id, cache->scan_from)
							: 0;

		cache->scan_from = file + 1;
		if (!file || file == UINT64_MAX)
			cache->scan_stream = stream ? stream->id + 1 : 0;
		else if (replica_stat(&peer->replica, file, &inode) == 0 && inode.stream == stream->id &&
			 inode.held)
			cache_note(peer, &inode, false);
		else
			cells_list(&peer->replica.cells, TAG_CACHED, stream->id, file, false);
	}
	if (cache->scan_stream)
		peer_wake(peer, peer->now);
}

bool ephemeral_retained(struct peer *peer, const struct inode *inode)
{
	if (!inode->ephemeral_session || !inode->names)
		return false;
	uint64_t lot = XXH3_64bits_withSeed(&inode->id, sizeof(inode->id), peer->self);

	return inode->ephemeral_session == peer->presence.session ||
	       lot % DENSITY_ALL < policy_in_force(peer, inode->id).density;
}

uint64_t cache_room(const struct peer *peer)
{
	return LESSER(peer->disk->room(peer->disk), FILE_SIZE_MAX) + peer->cache.queue.size -
	       peer->cache.queue.protected_size;
}

bool retention_covers(struct peer *peer, const struct inode *inode)
{
	return pins_cover(peer, inode->id) || ephemeral_retained(peer, inode);
}

bool cache_follows(struct peer *peer, const struct inode *inode)
{
	const struct stream *stream = peer_stream(peer, inode->stream);

	return stream && !stream->whole && S_ISREG(inode->mode) &&
	       (eviction_queue_find(&peer->cache.queue, inode->id) || retention_covers(peer, inode));
}
