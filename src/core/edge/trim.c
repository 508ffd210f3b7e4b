/* Removes inodes and entries from an edge's replica. */
#include "core/edge/trim.h"

#include "core/edge/inventory.h"
#include "core/replica/drop.h"
#include "core/replica/entries.h"
#include "core/replica/inodes.h"
#include "core/replica/lookup.h"

#include <sys/stat.h>

#define TRIM_BUDGET 1024 /* Files in one run. */

void trim_forget_streams(struct trimmer *trimmer, uint32_t kept)
{
	struct replica *replica = trimmer->replica;

	for (struct inode inode = {0}; inode_next(replica, inode.id, &inode);) {
		if (inode.stream <= kept && inode.stamp.stream <= kept)
			continue;
		cells_set_listed(&replica->cells, TAG_CACHED, inode.stream, inode.id, false);
		inode.stream = FIRST_STREAM;
		inode.stamp = STAMP_UNDONE;
		inode_save(replica, &inode);
	}
	trimmer->subscription->avoided = 0;
	cache_rescan(trimmer->cache);
	reclaim_restart(trimmer->reclaim);
}

static bool is_being_listed(struct replica *replica, file_id directory)
{
	struct inode inode;

	return replica_stat(replica, directory, &inode) == 0 && inode.missing > 1 &&
	       replica_in_use(replica, directory);
}

static bool is_needed(struct trimmer *trimmer, const struct inode *inode, bool drop_cached)
{
	struct entry entry;

	return inode->id <= RENAME_TOKEN || (S_ISREG(inode->mode) && inode->held && !drop_cached) ||
	       cache_retains(trimmer->cache, inode) ||
	       is_being_listed(trimmer->replica, entry_parent(trimmer->replica, inode->id)) ||
	       replica_in_use(trimmer->replica, inode->id) ||
	       replica_next_entry(trimmer->replica, inode->id, 0, &entry);
}

static void forget_file(struct replica *replica, file_id file)
{
	struct observer *observer = replica->observer;
	struct inode directory;
	struct entry entry;
	file_id parent;

	replica->observer = NULL;
	while (replica_parent(replica, file, &parent, &entry) &&
	       replica_stat(replica, parent, &directory) == 0) {
		if (observer && observer->forgotten)
			observer->forgotten(observer, parent, entry.name, file);
		if (!entry_remove(replica, &directory, entry.name, NULL))
			break;
		directory.missing = 1;
		inode_save(replica, &directory);
	}
	replica_drop_file(replica, file, SIZE_MAX);
	replica->observer = observer;
}

bool trim_run(struct trimmer *trimmer, bool drop_cached)
{
	struct inode inode;

	for (int budget = TRIM_BUDGET; budget > 0; budget--) {
		if (!inode_next(trimmer->replica, trimmer->subscription->scan.file, &inode))
			return true;
		trimmer->subscription->scan.file = inode.id;
		if (is_needed(trimmer, &inode, drop_cached))
			trimmer->subscription->files++;
		else
			forget_file(trimmer->replica, inode.id);
	}
	return false;
}
