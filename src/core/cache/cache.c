/* Keeps the eviction queue in step with the replica. */
#include "core/cache/cache.h"

#include "core/replica/policy.h"
#include "core/stream/followers.h"

#include <sys/stat.h>
#include <xxhash.h>

#define FILE_COST 512    /* Bytes that a file counts for besides its content. */
#define SCAN_BUDGET 1024 /* Files in one run. */
#define DEFAULT_CACHE_SIZE ((uint64_t)10 * 1024 * MIB)

static void review_follows(struct streams *streams, const struct inode *inode)
{
	struct stream *stream = streams_get(streams, inode->stream);

	if (stream)
		follow_recount(stream, inode->id);
}

void cache_update_file(struct cache *cache, const struct inode *inode, bool wanted)
{
	const struct stream *stream = streams_get(cache->streams, inode->stream);
	struct eviction_queue *queue = &cache->queue;
	struct eviction_item *item = eviction_queue_find(queue, inode->id);

	bool mirror = cache->env->role->holds_everything;

	if (!S_ISREG(inode->mode) || !stream || (mirror && !item && (stream->whole || !wanted)))
		return;
	if (inode->held)
		cells_set_listed(&cache->replica->cells, TAG_CACHED, stream->id, inode->id,
				 !(mirror && stream->whole));
	bool retained = !stream->whole && cache_retains(cache, inode);

	if (!stream->whole && !retained && (inode->held || item || wanted))
		eviction_queue_put(queue, inode->id, inode->held + FILE_COST);
	else if (item)
		eviction_queue_remove(queue, item);
	else if (!retained)
		return;
	review_follows(cache->streams, inode);
}

void cache_move_to_back(struct cache *cache, const struct inode *inode)
{
	struct eviction_item *item = eviction_queue_find(&cache->queue, inode->id);

	if (item && cache->queue.policy == EVICT_FIFO)
		eviction_queue_remove(&cache->queue, item);
	cache_update_file(cache, inode, true);
}

void cache_remove_file(struct cache *cache, const struct inode *inode)
{
	struct eviction_item *item = eviction_queue_find(&cache->queue, inode->id);

	cells_set_listed(&cache->replica->cells, TAG_CACHED, inode->stream, inode->id, false);
	if (item)
		eviction_queue_remove(&cache->queue, item);
	review_follows(cache->streams, inode);
	cache->emptied(cache, inode->id);
}

void cache_rescan(struct cache *cache)
{
	cache->scan_stream = 1;
	cache->scan_from = 0;
}

void cache_rescan_all(struct cache *cache)
{
	cache->scan_whole |= cache->queue.size > 0;
	cache_rescan(cache);
}

void cache_scan(struct cache *cache)
{
	struct inode inode;

	for (int budget = SCAN_BUDGET; budget > 0 && cache->scan_stream; budget--) {
		const struct stream *stream = streams_get(cache->streams, cache->scan_stream);
		file_id file = stream && (!stream->whole || cache->scan_whole)
				       ? cells_next_listed(&cache->replica->cells, TAG_CACHED, stream->id,
							   cache->scan_from)
				       : 0;

		cache->scan_from = file + 1;
		if (!file || file == UINT64_MAX)
			cache->scan_stream = stream ? stream->id + 1 : 0;
		else if (replica_stat(cache->replica, file, &inode) == 0 && inode.stream == stream->id &&
			 inode.held)
			cache_update_file(cache, &inode, true);
		else
			cells_set_listed(&cache->replica->cells, TAG_CACHED, stream->id, file, false);
	}
	cache->scan_whole &= cache->scan_stream != 0;
	if (cache->scan_stream)
		env_wake(cache->env, cache->env->now);
}

/* Whether the file is ephemeral and this peer holds its content: as its writer, or as one of the share of
 * peers that its density names. */
static bool retains_ephemeral(struct cache *cache, const struct inode *inode)
{
	if (!inode->ephemeral_session || !inode->names)
		return false;
	if (cache->uses_maintainers)
		return inode->ephemeral_session == cache->recreation->own_session ||
		       id_map_get(&cache->maintained, inode->id);
	/* Each peer draws a fixed number for each file, so the density needs no messages. */
	uint64_t hash = XXH3_64bits_withSeed(&inode->id, sizeof(inode->id), cache->env->self);

	return inode->ephemeral_session == cache->recreation->own_session ||
	       hash % DENSITY_ALL < policy_in_force(cache->replica, cache->env->view, inode->id).density;
}

void cache_use_maintainers(struct cache *cache, bool uses)
{
	if (cache->uses_maintainers != uses)
		cache_rescan(cache);
	cache->uses_maintainers = uses;
}

uint64_t cache_room(const struct cache *cache)
{
	return LESSER(cache->env->disk->room(cache->env->disk), FILE_SIZE_MAX) + cache->queue.size -
	       cache->queue.protected_size;
}

bool cache_retains(struct cache *cache, const struct inode *inode)
{
	return id_map_get(&cache->arriving, inode->id) || pins_cover(cache->pins, inode->id) ||
	       retains_ephemeral(cache, inode);
}

bool cache_follows(struct cache *cache, const struct inode *inode)
{
	const struct stream *stream = streams_get(cache->streams, inode->stream);

	return stream && !stream->whole && S_ISREG(inode->mode) &&
	       (eviction_queue_find(&cache->queue, inode->id) || cache_retains(cache, inode));
}

static uint64_t queue_random(struct eviction_queue *queue)
{
	struct world *world = CONTAINER_OF(queue, struct cache, queue)->env->world;

	return world->random(world);
}

void cache_open(struct cache *cache, uint64_t size, enum eviction_policy policy)
{
	cache->size = size ? size : DEFAULT_CACHE_SIZE;
	cache->queue =
		(struct eviction_queue){.policy = policy, .capacity = cache->size, .random = queue_random};
	cache_rescan(cache);
}

void cache_close(struct cache *cache)
{
	eviction_queue_clear(&cache->queue);
	id_map_clear(&cache->arriving);
	id_map_clear(&cache->maintained);
}
