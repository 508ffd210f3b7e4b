/* Evicts the first files of the eviction queue until the cache fits. */
#include "core/cache/eviction.h"

#include "core/cluster/leases.h"
#include "core/replica/inodes.h"
#include "core/runtime/budget.h"

#include <sys/stat.h>

#define FILL_PERCENT 90     /* The rest of the cache's size is for what compaction has not yet reached. */
#define EVICTION_BUDGET 512 /* Extents and files in one run. */
#define SPARE_TIME MILLISECONDS(250)
#define SPARE_TIME_EACH 100 /* Microseconds more for each file that is spared. */
#define VOUCH_INTERVAL MILLISECONDS(500)

static bool is_stable(const struct peer *peer, struct stamp stamp)
{
	const struct stream *stream = peer_stream(peer, stamp.stream);

	return stamp.at == 0 || (stream && stamp.at <= stream->stable);
}

/* Whether the file's keepers have all of it that is stable. If that is not known, this asks. */
static bool kept_elsewhere(struct peer *peer, const struct inode *inode)
{
	struct stream *stream = peer_stream(peer, inode->stream);

	if (peer_role(peer)->needs_host)
		return true;
	if (!lease_valid(peer) || !view_root_present(peer->view, stream->config) ||
	    epoch_of(stream->applied) != stream->epoch || !is_stable(peer, inode->arrived))
		return false;
	if (stamp_equal(inode->arrived, inode->created) ||
	    vector_covers(&stream->confirmed_moves, inode->arrived))
		return true;
	if (peer->now >= stream->confirm_due) {
		stream->confirm_due = peer->now + VOUCH_INTERVAL;
		route_send(peer, stream->config->root,
			   &(struct message){.kind = MESSAGE_GET_CONFIRMATION, .stream = stream->id});
	}
	return false;
}

/* Evict from `*at` on, until `bytes` are freed or the budget is spent. Returns whether it reached the end. */
static bool evict(struct peer *peer, struct inode *inode, uint64_t *at, uint64_t bytes, int *budget)
{
	uint64_t goal = inode->held - LESSER(inode->held, bytes);
	struct extent extent;
	bool more = true;

	for (; inode->held > goal && *budget > 0 &&
	       (more = content_next(&peer->replica, inode->id, *at, &extent));
	     --*budget) {
		*at = extent.end;
		if (!extent_missing(&extent) && is_stable(peer, extent.stamp) &&
		    !range_fetch_awaits(peer, inode->id, &extent) && !fetch_needs(peer, inode->id, &extent))
			content_evict(&peer->replica, inode, &extent);
	}
	inode_save(&peer->replica, inode);
	if (!inode->held)
		cache_forget(peer, inode);
	return !more;
}

void cache_discard(struct peer *peer, struct inode *inode)
{
	const struct stream *stream = peer_stream(peer, inode->stream);
	int budget = EVICTION_BUDGET;
	uint64_t at = 0;

	if (stream && !stream->whole && S_ISREG(inode->mode) && kept_elsewhere(peer, inode))
		evict(peer, inode, &at, UINT64_MAX, &budget);
}

static void spare(struct peer *peer, struct eviction_item *item)
{
	struct cache *cache = &peer->cache;

	eviction_queue_protect(&cache->queue, item, PROTECT_LAST_COPY, true);
	cache->spared = array_grow(cache->spared, cache->spared_count, sizeof(*cache->spared));
	cache->spared_due =
		(cache->spared_count ? cache->spared_due : peer->now + SPARE_TIME) + SPARE_TIME_EACH;
	cache->spared[cache->spared_count++] = item->key;
}

static void reconsider_spared(struct cache *cache)
{
	while (cache->spared_count) {
		struct eviction_item *item =
			eviction_queue_find(&cache->queue, cache->spared[--cache->spared_count]);

		if (item)
			eviction_queue_protect(&cache->queue, item, PROTECT_LAST_COPY, false);
	}
}

static void take_from(struct peer *peer, struct eviction_item *item, int *budget)
{
	struct cache *cache = &peer->cache;
	struct inode inode;

	if (replica_stat(&peer->replica, item->key, &inode) != 0 || !peer_stream(peer, inode.stream)) {
		eviction_queue_remove(&cache->queue, item);
		return;
	}
	if (peer_stream(peer, inode.stream)->whole || retention_covers(peer, &inode)) {
		cache_note(peer, &inode, false);
		return;
	}
	if (cache->victim != inode.id)
		cache->victim_at = 0;
	cache->victim = inode.id;
	uint64_t excess = cache->queue.size - LESSER(cache->queue.size, cache->queue.capacity);

	if (kept_elsewhere(peer, &inode) &&
	    !evict(peer, &inode, &cache->victim_at, excess ? excess : UINT64_MAX, budget))
		return;
	cache->victim = 0;
	if ((item = eviction_queue_find(&cache->queue, inode.id)))
		spare(peer, item);
}

void cache_run(struct peer *peer)
{
	struct cache *cache = &peer->cache;
	struct eviction_item *item;
	int budget = EVICTION_BUDGET;

	cache_scan(peer);
	if (!cache->queue.size)
		return;
	uint64_t affordable = cache->queue.size + LESSER(peer->disk->room(peer->disk), FILE_SIZE_MAX);

	cache->queue.capacity =
		LESSER(cache->size / 100 * FILL_PERCENT,
		       GREATER(affordable, 2 * ROOM_RESERVED + 4 * CHUNK) - 2 * ROOM_RESERVED);
	if (peer->now >= cache->spared_due)
		reconsider_spared(cache);
	for (; budget > 0 && (item = eviction_queue_victim(&cache->queue, 0)); budget--)
		take_from(peer, item, &budget);
	if (budget <= 0)
		peer_wake(peer, peer->now);
}
