/* Reviews the table of lost content. */
#include "core/cache/lost.h"

#include <errno.h>

#define CHECK_INTERVAL SECONDS(1)
#define CHECKS_PER_SEARCH 30

void lost_files_tick(struct lost_files *lost)
{
	struct id_map *files = &lost->fetches->lost;

	if (lost->env->now < lost->check_due || !replica_readable(lost->replica))
		return;
	lost->check_due = lost->env->now + CHECK_INTERVAL;
	lost->checks++;
	for (struct id_map_entry *entry = files->entries, *next; entry; entry = next) {
		uint64_t chunk = entry->value - 1;
		struct inode inode;

		next = entry->hh.next;
		if (replica_stat(lost->replica, entry->id, &inode) != 0 || !inode.names ||
		    content_check(lost->replica, inode.id, chunk * CHUNK, (chunk + 1) * CHUNK, true) == 0)
			id_map_set(files, entry->id, 0);
		else if ((lost->checks + inode.id) % CHECKS_PER_SEARCH == 0)
			fetch_chunk(lost->fetches, inode.id, chunk, FETCH_VERIFY | FETCH_BACKGROUND);
	}
}
