/* Finds wasteful segments and empties them. */
#include "core/gc/compact.h"

#include "core/peer/peer_state.h"

#include <errno.h>

#define SURVEY_INTERVAL SECONDS(1)
#define SURVEY_BUDGET 512     /* Segments at a time. */
#define LIVE_PERCENT 60       /* A segment with less is emptied, so a store stays under twice its content. */
#define CACHE_LIVE_PERCENT 75 /* On other peers, so that a cache keeps to its size. */
#define MOVE_BUDGET MIB       /* In one run. */
#define BLOB_COST (2 * KIB)
#define SEAL_SIZE MIB /* An open segment that is smaller is not worth it. */
#define SEAL_IDLE SECONDS(3)

/* A cache must not swell for the sake of peers that may come to pull. They can take a catch-up. */
static uint64_t first_owed(const struct peer *peer, const struct stream *stream)
{
	position least = peer_role(peer)->holds_everything ? 0 : stream->applied;

	for (uint32_t i = 0; i < stream->tree.child_count; i++)
		least = LESSER(least, stream->tree.children[i].applied);
	return log_after(&stream->log, least);
}

/* The first segment that a log must still be able to read from. */
static uint32_t first_pinned(const struct peer *peer)
{
	uint32_t first = UINT32_MAX;

	EACH_STREAM (peer, stream) {
		for (uint64_t index = first_owed(peer, stream); index < stream->next; index++) {
			const struct log_entry *entry = log_at(&stream->log, index);

			if (entry->blob_count) {
				first = LESSER(first, entry->blobs[0].segment);
				break;
			}
		}
	}
	return first;
}

static bool wasteful(struct peer *peer, const struct segment *segment)
{
	return 100 * content_live_bytes(&peer->replica, segment->id) <
		       (peer_role(peer)->holds_everything ? LIVE_PERCENT : CACHE_LIVE_PERCENT) *
			       segment->size ||
	       segment->size == 0;
}

static void consider_open(struct peer *peer, const struct segment *segment)
{
	struct reclaim *reclaim = &peer->reclaim;

	/* The store's own notes, such as how far streams are stable, do not count as activity. */
	if (segment->id != reclaim->open.id || segment->size > reclaim->open.size + 64 * KIB) {
		reclaim->open = *segment;
		reclaim->open_since = peer->now;
	}
	if (segment->size >= SEAL_SIZE && peer->now - reclaim->open_since >= SEAL_IDLE &&
	    wasteful(peer, segment))
		peer->disk->seal(peer->disk);
}

static void survey(struct peer *peer)
{
	struct reclaim *reclaim = &peer->reclaim;
	uint32_t pinned = first_pinned(peer);
	struct segment segment;

	reclaim->survey_due = peer->now + (peer->cache.queue.size ? 2 * TICK : SURVEY_INTERVAL);
	for (int budget = SURVEY_BUDGET; budget > 0; budget--) {
		if (!peer->disk->next_segment(peer->disk, reclaim->surveyed, &segment) ||
		    segment.id >= pinned) {
			reclaim->surveyed = 0;
			return;
		}
		reclaim->surveyed = segment.id;
		if (!segment.sealed) {
			consider_open(peer, &segment);
		} else if (wasteful(peer, &segment)) {
			reclaim->victim = segment.id;
			return;
		}
	}
}

static void evacuate(struct peer *peer)
{
	struct reclaim *reclaim = &peer->reclaim;
	int64_t moved = 0;
	file_id file = 0;
	uint64_t at = 0;

	for (uint64_t spent = 0; spent < MOVE_BUDGET && moved >= 0; spent += (uint64_t)moved + BLOB_COST)
		moved = content_evacuate(&peer->replica, reclaim->victim, &file, &at);
	if (moved == -EAGAIN)
		return;
	peer_wake(peer, peer->now);
	if (moved >= 0)
		return;
	if (moved == -ENOENT && content_live_bytes(&peer->replica, reclaim->victim) == 0) {
		peer->disk->drop(peer->disk, reclaim->victim);
		reclaim->survey_due = 0;
	} else {
		if (moved == -EIO)
			fetch_prefetch(peer, file, at, DISK_BLOB_MAX, FETCH_VERIFY | FETCH_BACKGROUND);
		if (reclaim->damaged != reclaim->victim)
			peer_log(peer, SEVERITY_ERROR,
				 "segment %u of the store is damaged, and is kept until it is repaired",
				 reclaim->victim);
		reclaim->damaged = reclaim->victim;
	}
	reclaim->victim = 0;
}

void compact_run(struct peer *peer)
{
	if (!peer->reclaim.victim && peer->now >= peer->reclaim.survey_due)
		survey(peer);
	if (peer->reclaim.victim)
		evacuate(peer);
}
