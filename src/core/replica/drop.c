/* Removes the cells of a file. */
#include "core/replica/drop.h"

#include "core/replica/content.h"
#include "core/replica/entries.h"
#include "core/replica/lock_table.h"

/* The first call removes the inode, so that a file that is partly dropped cannot be seen. */
size_t replica_drop_file(struct replica *replica, file_id file, size_t most)
{
	struct inode remains = {.id = file}, inode;
	bool there = replica_stat(replica, file, &inode) == 0;
	struct key key;
	size_t count = content_clear(replica, &remains, 0, UINT64_MAX, most);

	key_start(&key, TAG_INODE, file);
	cells_remove(&replica->cells, &key);
	if (there)
		replica->dropped(replica, &inode);
	count += entry_clear(replica, &remains, 0, UINT64_MAX, most - count);
	key_start(&key, TAG_XATTR, file);
	count += cells_remove_all(&replica->cells, &key, KEY_HEAD, most - count);
	key_start(&key, TAG_MISSING_XATTR, file);
	if (replica->sparse)
		count += cells_remove_all(&replica->cells, &key, KEY_HEAD, most - count);
	locks_set_table(replica, file, slice_of_text(""));
	return count;
}
