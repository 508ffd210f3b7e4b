#include "core/gc/reclaim.h"

#include "core/gc/compact.h"
#include "core/gc/defragment.h"
#include "core/peer/peer_state.h"
#include "core/replica/drop.h"
#include "core/replica/inodes.h"

#include <stdlib.h>
#include <sys/stat.h>

#define HELD_MAX 4096 /* Beyond these, an open file with no name can still be read, but not written. */
#define ROUND_INTERVAL SECONDS(1)
#define LAGGARD_TIME SECONDS(30) /* For a peer that is up to see a name go. */
#define DROP_BUDGET 512          /* Cells in one run. */

static void hold(struct replica *replica, file_id file)
{
	struct reclaim *reclaim = &CONTAINER_OF(replica, struct peer, replica)->reclaim;

	for (uint32_t i = 0; i < reclaim->held_count; i++)
		if (reclaim->open_orphans[i] == file)
			return;
	if (reclaim->held_count == HELD_MAX)
		return;
	reclaim->open_orphans =
		reallocate(reclaim->open_orphans, reclaim->held_count + 1, sizeof(*reclaim->open_orphans));
	reclaim->open_orphans[reclaim->held_count++] = file;
}

void reclaim_list_open(const struct reclaim *reclaim, struct wire *list)
{
	for (uint32_t i = 0; i < reclaim->held_count; i++)
		wire_u64(list, &reclaim->open_orphans[i]);
}

void reclaim_open(struct peer *peer)
{
	peer->replica.orphan_in_use = hold;
	peer->replica.orphan_round = peer->world->random(peer->world);
	/* Others may hold some of them, and must first be heard. */
	peer->reclaim.due = peer->now + ROUND_INTERVAL;
}

void reclaim_close(struct reclaim *reclaim)
{
	vector_clear(&reclaim->seen);
	free(reclaim->open_orphans);
}

void reclaim_restart(struct peer *peer)
{
	peer->reclaim.stage = ROUND_IDLE;
	peer->replica.orphans_waiting = true;
}

static void begin_round(struct peer *peer)
{
	struct reclaim *reclaim = &peer->reclaim;
	struct inode inode;

	for (uint32_t i = reclaim->held_count; i-- > 0;)
		if (!replica_in_use(&peer->replica, reclaim->open_orphans[i]) ||
		    replica_stat(&peer->replica, reclaim->open_orphans[i], &inode) != 0 ||
		    !inode_nameless(&inode))
			reclaim->open_orphans[i] = reclaim->open_orphans[--reclaim->held_count];
	EACH_STREAM (peer, stream)
		vector_set(&reclaim->seen, stream->id, stream->applied);
	peer->replica.orphan_round++;
	peer->replica.orphans_waiting = reclaim->held_count > 0;
	reclaim->stage = ROUND_WAITING;
	reclaim->from = 0;
	reclaim->began = peer->now;
}

static bool round_ripe(const struct peer *peer)
{
	const struct reclaim *reclaim = &peer->reclaim;

	EACH_STREAM (peer, stream) {
		struct stamp seen = {stream->id, vector_get(&reclaim->seen, stream->id)};

		if (seen.at > stream->stable ||
		    (peer->now - reclaim->began < LAGGARD_TIME && !contacts_all_have(peer, seen)))
			return false;
	}
	return true;
}

static bool must_stay(struct peer *peer, const struct inode *inode, uint64_t round)
{
	if (replica_in_use(&peer->replica, inode->id)) {
		if (S_ISREG(inode->mode))
			hold(&peer->replica, inode->id);
		return true;
	}
	return round == peer->replica.orphan_round || contacts_have_open(peer, inode->id);
}

/* Returns the work done. */
static size_t visit(struct peer *peer, file_id file, uint64_t round, size_t budget)
{
	struct inode inode;
	struct key key;
	bool there = replica_stat(&peer->replica, file, &inode) == 0;
	size_t count = 0;

	if (there && inode_nameless(&inode) && must_stay(peer, &inode, round)) {
		peer->replica.orphans_waiting = true;
	} else {
		if (!there || inode_nameless(&inode))
			count = replica_drop_file(&peer->replica, file, budget);
		if (count == budget)
			return count;
		key_start(&key, TAG_ORPHAN, file);
		cells_remove(&peer->replica.cells, &key);
	}
	peer->reclaim.from = file + 1;
	return count + 1;
}

static void drop_some(struct peer *peer)
{
	struct reclaim *reclaim = &peer->reclaim;
	struct cell cell;

	for (size_t budget = DROP_BUDGET; budget > 0;) {
		if (!cells_first(&peer->replica.cells, TAG_ORPHAN, reclaim->from, &cell) ||
		    key_number(cell.key, 0) == UINT64_MAX) {
			reclaim->stage = ROUND_IDLE;
			reclaim->due = peer->now + ROUND_INTERVAL;
			return;
		}
		budget -= visit(peer, key_number(cell.key, 0), cell_number(&cell), budget);
	}
	peer_wake(peer, peer->now);
}

void reclaim_run(struct peer *peer)
{
	struct reclaim *reclaim = &peer->reclaim;

	if (peer->disk->busy(peer->disk))
		return;
	if (reclaim->stage == ROUND_DROPPING) {
		drop_some(peer);
	} else if (peer->now >= reclaim->due) {
		reclaim->due = peer->now + 2 * TICK;
		if (reclaim->stage == ROUND_WAITING && round_ripe(peer))
			reclaim->stage = ROUND_DROPPING;
		else if (reclaim->stage == ROUND_IDLE && peer->replica.orphans_waiting)
			begin_round(peer);
	}
	/* The blobs of a catch-up are in no file until it is switched in. */
	if (catchup_busy(peer))
		return;
	compact_run(peer);
	defragment_run(peer);
}
