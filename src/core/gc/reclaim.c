/* Drops nameless files in rounds, once no peer has them open. */
#include "core/gc/reclaim.h"

#include "core/replica/drop.h"
#include "core/replica/inodes.h"

#include <stdlib.h>
#include <sys/stat.h>

#define OPEN_ORPHANS_MAX 4096 /* A further open file with no name can still be read, but not written. */
#define ROUND_INTERVAL SECONDS(1)
/* How long a round waits for a peer that is up to see the names go. */
#define SLOW_PEER_WAIT_TIME SECONDS(30)
#define TIGHT_WAIT_TIME SECONDS(3) /* The same on a disk that is nearly full. */
#define DROP_BUDGET 512            /* Cells in one run. */

void reclaim_note_open_orphan(struct reclaim *reclaim, file_id file)
{
	for (uint32_t i = 0; i < reclaim->open_orphan_count; i++)
		if (reclaim->open_orphans[i] == file)
			return;
	if (reclaim->open_orphan_count == OPEN_ORPHANS_MAX)
		return;
	reclaim->open_orphans = reallocate(reclaim->open_orphans, reclaim->open_orphan_count + 1,
					   sizeof(*reclaim->open_orphans));
	reclaim->open_orphans[reclaim->open_orphan_count++] = file;
}

void reclaim_list_open_orphans(const struct reclaim *reclaim, struct wire *list)
{
	for (uint32_t i = 0; i < reclaim->open_orphan_count; i++)
		wire_u64(list, &reclaim->open_orphans[i]);
}

void reclaim_open(struct reclaim *reclaim)
{
	reclaim->replica->orphan_round = reclaim->env->world->random(reclaim->env->world);
	/* Other peers may have some of the nameless files open, and must first be heard. */
	reclaim->due = reclaim->env->now + ROUND_INTERVAL;
}

void reclaim_close(struct reclaim *reclaim)
{
	vector_clear(&reclaim->positions);
	free(reclaim->open_orphans);
}

void reclaim_restart(struct reclaim *reclaim)
{
	reclaim->stage = ROUND_IDLE;
	reclaim->replica->orphans_waiting = true;
}

static void begin_round(struct reclaim *reclaim)
{
	struct inode inode;

	for (uint32_t i = reclaim->open_orphan_count; i-- > 0;)
		if (!replica_in_use(reclaim->replica, reclaim->open_orphans[i]) ||
		    replica_stat(reclaim->replica, reclaim->open_orphans[i], &inode) != 0 ||
		    !inode_nameless(&inode))
			reclaim->open_orphans[i] = reclaim->open_orphans[--reclaim->open_orphan_count];
	EACH_LIVE_STREAM (reclaim->streams, stream)
		vector_set(&reclaim->positions, stream->id, stream->applied);
	reclaim->replica->orphan_round++;
	reclaim->replica->orphans_waiting = reclaim->open_orphan_count > 0;
	reclaim->stage = ROUND_WAITING;
	reclaim->from = 0;
	reclaim->began = reclaim->env->now;
}

static bool round_may_drop(const struct reclaim *reclaim)
{
	struct disk *disk = reclaim->env->disk;
	usec wait = disk->room(disk) < 2 * disk->margin ? TIGHT_WAIT_TIME : SLOW_PEER_WAIT_TIME;

	EACH_LIVE_STREAM (reclaim->streams, stream) {
		struct stamp seen = {stream->id, vector_get(&reclaim->positions, stream->id)};

		if (seen.at > stream->stable || (reclaim->env->now - reclaim->began < wait &&
						 !contacts_all_have(reclaim->contacts, seen)))
			return false;
	}
	return true;
}

/* Whether the file is open somewhere, or lost its last name only after the present round began. */
static bool must_stay(struct reclaim *reclaim, const struct inode *inode, uint64_t round)
{
	if (replica_in_use(reclaim->replica, inode->id)) {
		if (S_ISREG(inode->mode))
			reclaim_note_open_orphan(reclaim, inode->id);
		return true;
	}
	return round == reclaim->replica->orphan_round || contacts_have_open(reclaim->contacts, inode->id);
}

/* Drop a file that is listed under TAG_ORPHAN, unless it must stay or has a name again. Returns how much of
 * the budget that took. */
static size_t visit_orphan(struct reclaim *reclaim, file_id file, uint64_t round, size_t budget)
{
	struct inode inode;
	struct key key;
	bool exists = replica_stat(reclaim->replica, file, &inode) == 0;
	size_t count = 0;

	if (exists && inode_nameless(&inode) && must_stay(reclaim, &inode, round)) {
		reclaim->replica->orphans_waiting = true;
	} else {
		if (!exists || inode_nameless(&inode))
			count = replica_drop_file(reclaim->replica, file, budget);
		if (count == budget)
			return count;
		key_start(&key, TAG_ORPHAN, file);
		cells_remove(&reclaim->replica->cells, &key);
	}
	reclaim->from = file + 1;
	return count + 1;
}

static void drop_some(struct reclaim *reclaim)
{
	struct cell cell;

	for (size_t budget = DROP_BUDGET; budget > 0;) {
		if (!cells_first(&reclaim->replica->cells, TAG_ORPHAN, reclaim->from, &cell) ||
		    key_number(cell.key, 0) == UINT64_MAX) {
			reclaim->stage = ROUND_IDLE;
			reclaim->due = reclaim->env->now + ROUND_INTERVAL;
			return;
		}
		budget -= visit_orphan(reclaim, key_number(cell.key, 0), cell_number(&cell), budget);
	}
	env_wake(reclaim->env, reclaim->env->now);
}

void reclaim_run(struct reclaim *reclaim)
{
	if (reclaim->stage == ROUND_DROPPING) {
		drop_some(reclaim);
	} else if (reclaim->env->now >= reclaim->due) {
		reclaim->due = reclaim->env->now + 2 * TICK;
		if (reclaim->stage == ROUND_WAITING && round_may_drop(reclaim))
			reclaim->stage = ROUND_DROPPING;
		else if (reclaim->stage == ROUND_IDLE && reclaim->replica->orphans_waiting)
			begin_round(reclaim);
	}
}
