/* Changes directory entries. */
#include "core/replica/entries.h"

#include "core/replica/inodes.h"
#include "core/replica/lookup.h"

#include <sys/stat.h>

/* Count one name more or fewer for the entry's file, and keep the index of its parents up to date. */
static void update_name_count(struct replica *replica, struct inode *directory, const struct entry *entry,
			      int more, const struct naming *naming)
{
	struct inode file;
	struct key key;

	entry_parent_key(&key, entry->file, directory->id, entry->cookie);
	if (more > 0)
		cells_put(&replica->cells, &key, slice_of_text(""));
	else
		cells_remove(&replica->cells, &key);
	if (S_ISDIR(entry->type))
		inheritance_invalidate(replica, entry->file);
	if (replica->sparse)
		return;
	if (S_ISDIR(entry->type))
		directory->subdirectories += (uint32_t)more;
	if (replica_stat(replica, entry->file, &file) != 0)
		return;
	file.names += (uint32_t)more;
	if (naming && naming_later(naming, &file.named))
		file.named = *naming;
	inode_save(replica, &file);
	if (inode_nameless(&file))
		inode_mark_orphan(replica, &file);
	else /* The peer that made the name may not have seen the latest policy. */
		inode_mark_misplaced(replica, file.id, false);
	inode_report(replica, file.id, 0, 0);
}

static void report_entry(struct replica *replica, file_id directory, struct slice name, file_id was,
			 file_id now)
{
	if (replica->observer)
		replica->observer->entry_changed(replica->observer, directory, name, was, now, replica->own);
}

static void remove_cookie(struct replica *replica, file_id directory, uint64_t cookie)
{
	struct key key;

	entry_cookie_key(&key, directory, cookie);
	cells_remove(&replica->cells, &key);
}

void entry_put(struct replica *replica, struct inode *directory, const struct entry *entry,
	       const struct naming *naming)
{
	struct entry old = {0}, copy = *entry;
	struct wire wire = wire_writer();
	struct key by_name, by_cookie;

	wire_entry(&wire, &copy);
	entry_name_key(&by_name, directory->id, entry->name);
	entry_cookie_key(&by_cookie, directory->id, entry->cookie);
	struct buffer *value = wire_finish(&wire);

	if (entry_load(replica, &by_name, &old)) {
		update_name_count(replica, directory, &old, -1, naming);
		remove_cookie(replica, directory->id, old.cookie);
	}
	cells_put(&replica->cells, &by_name, buffer_slice(value));
	cells_put(&replica->cells, &by_cookie, buffer_slice(value));
	buffer_unref(value);
	update_name_count(replica, directory, entry, 1, naming);
	report_entry(replica, directory->id, slice_of(by_name.data + KEY_HEAD, entry->name.size), old.file,
		     entry->file);
}

bool entry_remove(struct replica *replica, struct inode *directory, struct slice name,
		  const struct naming *naming)
{
	struct entry old;
	struct key by_name;

	entry_name_key(&by_name, directory->id, name);
	if (!entry_load(replica, &by_name, &old))
		return false;
	cells_remove(&replica->cells, &by_name);
	remove_cookie(replica, directory->id, old.cookie);
	update_name_count(replica, directory, &old, -1, naming);
	report_entry(replica, directory->id, slice_of(by_name.data + KEY_HEAD, name.size), old.file, 0);
	return true;
}

size_t entry_clear(struct replica *replica, struct inode *directory, uint64_t from, uint64_t to, size_t most)
{
	struct entry entry;
	size_t count = 0;

	for (uint64_t after = GREATER(from, 1) - 1;
	     count < most && replica_next_entry(replica, directory->id, after, &entry) && entry.cookie < to;
	     after = entry.cookie, count++)
		if (!entry_remove(replica, directory, entry.name, NULL))
			remove_cookie(replica, directory->id, entry.cookie);
	return count;
}

void entry_import(struct replica *replica, struct inode *directory, const struct entry *entry)
{
	struct entry old;

	if (entry_at(replica, directory->id, entry->cookie, &old) && !slice_equal(old.name, entry->name))
		entry_clear(replica, directory, entry->cookie, entry->cookie + 1, SIZE_MAX);
	entry_put(replica, directory, entry, NULL);
}
