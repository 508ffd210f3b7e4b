/* Evicts the first files of the eviction queue until the cache fits. */
#include "core/cache/eviction.h"

#include "core/replica/inodes.h"
#include "core/runtime/budget.h"
#include "core/stream/confirmation.h"

#include <assert.h>
#include <stdlib.h>
#include <sys/stat.h>

#define FILL_PERCENT 90     /* The rest of the cache's size is for what compaction has not yet reached. */
#define SPARED_MAX 4096     /* Open files that are passed over in one run. */
#define EVICTION_BUDGET 512 /* Extents and files in one run. */
/* Files that cannot be evicted yet are tried again after this time, and some more microseconds for each. */
#define POSTPONE_TIME MILLISECONDS(250)
#define POSTPONE_TIME_PER_FILE 100

static bool is_stable(const struct streams *streams, struct stamp stamp)
{
	const struct stream *stream = streams_get(streams, stamp.stream);

	return stamp.at == 0 || (stream && stamp.at <= stream->stable);
}

/* Whether the file's keepers have all of it that is stable. If that is not known, this asks its root. */
static bool keepers_have(struct eviction *eviction, const struct inode *inode)
{
	struct stream *stream = streams_get(eviction->streams, inode->stream);

	if (eviction->env->role->needs_host)
		return true;
	if (!lease_valid(eviction->leases) || !view_root_present(eviction->env->view, stream->config) ||
	    epoch_of(stream->applied) != stream->epoch || !is_stable(eviction->streams, inode->arrived))
		return false;
	return confirmation_ask(stream, inode);
}

/* Evict from `*at` on, until `bytes` are freed or the budget is spent. Returns whether it reached the end of
 * the file. Extents stay if they are not stable, or if a fetch needs them. */
static bool evict_extents(struct eviction *eviction, struct inode *inode, uint64_t *at, uint64_t bytes,
			  int *budget)
{
	uint64_t goal = inode->held - LESSER(inode->held, bytes);
	struct extent extent;
	bool more = true;

	/* A keeper evicts nothing of its stream. */
	assert(!streams_get(eviction->streams, inode->stream)->whole);
	assert(!config_has_keeper(view_stream_config(eviction->env->view, inode->stream),
				  eviction->env->self));
	assert(replica_readable(eviction->replica));
	for (; inode->held > goal && *budget > 0 &&
	       (more = content_next(eviction->replica, inode->id, *at, &extent));
	     --*budget) {
		*at = extent.end;
		if (!extent_missing(&extent) && is_stable(eviction->streams, extent.stamp) &&
		    !range_fetch_awaits(eviction->range_fetches, inode->id, &extent) &&
		    !fetch_needs(eviction->fetches, inode->id, &extent))
			content_evict(eviction->replica, inode, &extent);
	}
	inode_save(eviction->replica, inode);
	if (!inode->held)
		cache_remove_file(eviction->cache, inode);
	return !more;
}

void eviction_evict_now(struct eviction *eviction, struct inode *inode)
{
	const struct stream *stream = streams_get(eviction->streams, inode->stream);
	int budget = EVICTION_BUDGET;
	uint64_t at = 0;

	if (stream && !stream->whole && S_ISREG(inode->mode) && keepers_have(eviction, inode))
		evict_extents(eviction, inode, &at, UINT64_MAX, &budget);
}

static void postpone(struct eviction *eviction, struct eviction_item *item)
{
	eviction_queue_protect(&eviction->cache->queue, item, PROTECT_POSTPONED, true);
	eviction->postponed =
		array_grow(eviction->postponed, eviction->postponed_count, sizeof(*eviction->postponed));
	eviction->postponed_due =
		(eviction->postponed_count ? eviction->postponed_due : eviction->env->now + POSTPONE_TIME) +
		POSTPONE_TIME_PER_FILE;
	eviction->postponed[eviction->postponed_count++] = item->key;
}

static void retry_postponed(struct eviction *eviction)
{
	while (eviction->postponed_count) {
		struct eviction_item *item = eviction_queue_find(
			&eviction->cache->queue, eviction->postponed[--eviction->postponed_count]);

		if (item)
			eviction_queue_protect(&eviction->cache->queue, item, PROTECT_POSTPONED, false);
	}
}

static void evict_item(struct eviction *eviction, struct eviction_item *item, int *budget)
{
	struct inode inode;

	if (replica_stat(eviction->replica, item->key, &inode) != 0 ||
	    !streams_get(eviction->streams, inode.stream)) {
		eviction_queue_remove(&eviction->cache->queue, item);
		return;
	}
	if (streams_get(eviction->streams, inode.stream)->whole || cache_retains(eviction->cache, &inode)) {
		cache_update_file(eviction->cache, &inode, false);
		return;
	}
	if (eviction->victim != inode.id)
		eviction->victim_at = 0;
	eviction->victim = inode.id;
	uint64_t excess = eviction->cache->queue.size -
			  LESSER(eviction->cache->queue.size, eviction->cache->queue.capacity);

	if (keepers_have(eviction, &inode) &&
	    !evict_extents(eviction, &inode, &eviction->victim_at, excess ? excess : UINT64_MAX, budget))
		return;
	eviction->victim = 0;
	if ((item = eviction_queue_find(&eviction->cache->queue, inode.id)))
		postpone(eviction, item);
}

/* Files that programs have open go only when no others are left, or when there are very many. */
static void evict_unless_open(struct eviction *eviction, int *budget)
{
	struct eviction_queue *queue = &eviction->cache->queue;
	struct eviction_item *item;
	struct id_map spared = {0};

	while (*budget > 0 && id_map_size(&spared) < SPARED_MAX && (item = eviction_queue_victim(queue, 0))) {
		if (replica_in_use(eviction->replica, item->key)) {
			eviction_queue_protect(queue, item, PROTECT_OPEN, true);
			id_map_set(&spared, item->key, 1);
		} else {
			evict_item(eviction, item, budget);
			--*budget;
		}
	}
	for (const struct id_map_entry *each = spared.entries; each; each = each->hh.next)
		if ((item = eviction_queue_find(queue, each->id)))
			eviction_queue_protect(queue, item, PROTECT_OPEN, false);
	id_map_clear(&spared);
}

void eviction_run(struct eviction *eviction)
{
	struct eviction_item *item;
	int budget = EVICTION_BUDGET;

	cache_scan(eviction->cache);
	if (!eviction->cache->queue.size)
		return;
	uint64_t available = eviction->cache->queue.size +
			     LESSER(eviction->env->disk->room(eviction->env->disk), FILE_SIZE_MAX);

	uint64_t kept_free = 2 * eviction->env->disk->margin;

	eviction->cache->queue.capacity = LESSER(eviction->cache->size / 100 * FILL_PERCENT,
						 GREATER(available, kept_free + 4 * CHUNK) - kept_free);
	if (eviction->env->now >= eviction->postponed_due)
		retry_postponed(eviction);
	evict_unless_open(eviction, &budget);
	for (; budget > 0 && (item = eviction_queue_victim(&eviction->cache->queue, 0)); budget--)
		evict_item(eviction, item, &budget);
	if (budget <= 0)
		env_wake(eviction->env, eviction->env->now);
}

void eviction_close(struct eviction *eviction)
{
	free(eviction->postponed);
}
