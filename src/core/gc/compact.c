/* Finds segments that are mostly unused, and empties them. */
#include "core/gc/compact.h"

#include <errno.h>

#define SCAN_INTERVAL SECONDS(1)
#define SCAN_BUDGET 512 /* Segments at a time. */
/* A segment with less in use is emptied, so that a store stays under twice its content. */
#define LIVE_PERCENT 60
#define CACHE_LIVE_PERCENT 75 /* The same on a peer that is no mirror, so that a cache keeps to its size. */
#define TIGHT_LIVE_PERCENT 92 /* The same on a disk that is nearly full. */
/* The most unused bytes that are kept for peers which may yet want them. It is less on a disk with little
 * room. */
#define SPARED_MAX (256 * MIB)
#define MOVE_BUDGET MIB         /* Bytes in one run. */
#define BLOB_COST (2 * KIB)     /* The bytes that a blob counts for besides its data. */
#define FREEING_TIME SECONDS(1) /* About how long a dropped segment's space takes to return. */
#define SEAL_SIZE MIB           /* An open segment that is smaller is not worth sealing. */
#define SEAL_IDLE SECONDS(3)    /* Nor is one that has grown within this time. */

/* The index of the first log entry that another peer may still need. On a mirror that is the whole log. A
 * peer with a cache counts only its children: the cache must not swell for the sake of peers that may come to
 * pull, as they can take a catch-up. */
static uint64_t first_needed_entry(const struct env *env, const struct stream *stream)
{
	position least = env->role->holds_everything ? 0 : stream->applied;

	for (uint32_t i = 0; i < stream->tree.child_count; i++)
		least = LESSER(least, stream->tree.children[i].applied);
	return log_after(&stream->log, least);
}

/* The first segment that a log or a catch-up may still read from. */
static uint32_t first_wanted_segment(const struct compaction *compaction)
{
	uint32_t first = UINT32_MAX;

	if (streams_supplying(compaction->streams))
		return 0;
	EACH_LIVE_STREAM (compaction->streams, stream) {
		for (uint64_t index = first_needed_entry(compaction->env, stream);
		     index < stream->next_to_apply; index++) {
			const struct log_entry *entry = log_at(&stream->log, index);

			if (entry->blob_count) {
				first = LESSER(first, entry->blobs[0].segment);
				break;
			}
		}
	}
	return first;
}

/* Whether the segment has data that a child within the window may not have been sent. */
static bool window_needs(const struct compaction *compaction, uint32_t segment)
{
	EACH_LIVE_STREAM (compaction->streams, stream) {
		for (uint64_t index = stream->window.floor; index < stream->next_to_apply; index++) {
			const struct log_entry *entry = log_at(&stream->log, index);

			if (entry->blob_count && entry->blobs[0].segment <= segment &&
			    entry->blobs[entry->blob_count - 1].segment >= segment)
				return true;
		}
	}
	return false;
}

static bool worth_compacting(const struct compaction *compaction, const struct segment *segment)
{
	struct disk *disk = compaction->env->disk;
	uint64_t percent = disk->room(disk) < disk->margin + disk->margin / 2 ? TIGHT_LIVE_PERCENT
			   : compaction->env->role->holds_everything          ? LIVE_PERCENT
									      : CACHE_LIVE_PERCENT;

	return 100 * content_live_bytes(compaction->replica, segment->id) < percent * segment->size ||
	       segment->size == 0;
}

/* Whether the unused bytes from this segment on are few enough to be kept for other peers. One that does not
 * find what it wants takes a catch-up, or fetches the file as it is now. */
static bool may_spare(const struct compaction *compaction, struct segment segment)
{
	struct disk *disk = compaction->env->disk;
	uint64_t room = disk->room(disk), most = LESSER(SPARED_MAX, (room - LESSER(room, disk->margin)) / 4),
		 unused = 0;

	for (int budget = SCAN_BUDGET; segment.sealed && unused <= most && budget > 0; budget--) {
		if (worth_compacting(compaction, &segment))
			unused += segment.size -
				  LESSER(segment.size, content_live_bytes(compaction->replica, segment.id));
		if (!disk->next_segment(disk, segment.id, &segment))
			break;
	}
	return unused <= most;
}

/* Only a sealed segment can be compacted, so seal the open one if it is idle and mostly unused. */
static void seal_if_idle(struct compaction *compaction, const struct segment *segment)
{
	/* The store's own notes, such as how far streams are stable, do not count as activity. */
	if (segment->id != compaction->open.id || segment->size > compaction->open.size + 64 * KIB) {
		compaction->open = *segment;
		compaction->open_since = compaction->env->now;
	}
	if (segment->size >= SEAL_SIZE && compaction->env->now - compaction->open_since >= SEAL_IDLE &&
	    worth_compacting(compaction, segment))
		compaction->env->disk->seal(compaction->env->disk);
}

/* Moving content takes space before it frees any. That must not use up what is left for the roots' writes. */
static bool has_room_to_empty(const struct compaction *compaction, uint32_t segment)
{
	struct disk *disk = compaction->env->disk;
	uint64_t live = content_live_bytes(compaction->replica, segment);

	return !live || disk->room(disk) >= disk->margin / 4 * 3 + live ||
	       compaction->env->now - compaction->dropped_at >= FREEING_TIME;
}

static void choose_victim(struct compaction *compaction, uint32_t segment)
{
	compaction->victim = segment;
	compaction->victim_live = content_live_bytes(compaction->replica, segment);
}

static void find_victim(struct compaction *compaction)
{
	uint32_t first_wanted = first_wanted_segment(compaction);
	struct disk *disk = compaction->env->disk;
	struct segment segment;
	bool urgent = compaction->cache->queue.size || first_wanted != UINT32_MAX ||
		      disk->room(disk) < 2 * disk->margin;

	compaction->scan_due = compaction->env->now + (urgent ? 2 * TICK : SCAN_INTERVAL);
	for (int budget = SCAN_BUDGET; budget > 0; budget--) {
		if (!disk->next_segment(disk, compaction->scanned, &segment)) {
			compaction->scanned = 0;
			return;
		}
		compaction->scanned = segment.id;
		if (!segment.sealed) {
			seal_if_idle(compaction, &segment);
		} else if (worth_compacting(compaction, &segment) &&
			   has_room_to_empty(compaction, segment.id) &&
			   !window_needs(compaction, segment.id)) {

			if (segment.id >= first_wanted && may_spare(compaction, segment))
				compaction->scanned = 0;
			else
				choose_victim(compaction, segment.id);
			return;
		}
	}
}

static void evacuate(struct compaction *compaction)
{
	int64_t moved = 0;
	file_id file = 0;
	uint64_t at = 0;

	for (uint64_t spent = 0; spent < MOVE_BUDGET && moved >= 0; spent += (uint64_t)moved + BLOB_COST)
		moved = content_evacuate(compaction->replica, compaction->victim, &file, &at);
	if (moved == -EAGAIN)
		return;
	env_wake(compaction->env, compaction->env->now);
	if (moved >= 0)
		return;
	if (moved == -ENOENT && content_live_bytes(compaction->replica, compaction->victim) == 0) {
		compaction->env->disk->drop(compaction->env->disk, compaction->victim);
		compaction->scan_due = 0;
		if (compaction->victim_live)
			compaction->dropped_at = compaction->env->now;
	} else {
		if (moved == -EIO)
			fetch_prefetch(compaction->fetches, file, at, DISK_BLOB_MAX,
				       FETCH_VERIFY | FETCH_BACKGROUND);
		if (compaction->damaged != compaction->victim)
			env_log(compaction->env, SEVERITY_ERROR,
				"segment %u of the store is damaged, and is kept until it is repaired",
				compaction->victim);
		compaction->damaged = compaction->victim;
	}
	compaction->victim = 0;
}

void compact_run(struct compaction *compaction)
{
	if (!compaction->victim && compaction->env->now >= compaction->scan_due)
		find_victim(compaction);
	if (compaction->victim)
		evacuate(compaction);
}

uint64_t compact_reclaimable(const struct compaction *compaction, uint64_t held)
{
	struct disk *disk = compaction->env->disk;
	uint64_t used = disk->used(disk), unused = used - LESSER(used, held);
	bool moving = compaction->victim || compaction->env->now - compaction->dropped_at < 2 * FREEING_TIME;
	uint64_t left_alone = LESSER(held, SPACE_MAX) / TIGHT_LIVE_PERCENT * (100 - TIGHT_LIVE_PERCENT);

	/* What is being moved is there twice, for about a segment. */
	return GREATER(unused - LESSER(unused, left_alone), moving ? LESSER(unused, disk->margin / 4) : 0);
}
