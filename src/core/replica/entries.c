#include "core/replica/files.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <xxhash.h>

void wire_entry(struct wire *wire, struct entry *entry)
{
	wire_u64(wire, &entry->cookie);
	wire_u64(wire, &entry->file);
	wire_u32(wire, &entry->type);
	wire_stamp(wire, &entry->stamp);
	wire_slice(wire, &entry->name, FILE_NAME_MAX);
}

void wire_foreign_entry(struct wire *wire, struct entry *entry)
{
	wire_entry(wire, entry);
	wire_require(wire, entry->cookie > 0 && entry->cookie < INT64_MAX && file_name_valid(entry->name));
}

static void cookie_key(struct key *key, file_id directory, uint64_t cookie)
{
	key_start(key, TAG_ENTRY, directory);
	key_add(key, cookie);
}

static void name_key(struct key *key, file_id directory, struct slice name)
{
	key_start(key, TAG_NAME, directory);
	key_add_bytes(key, name);
}

static void parent_key(struct key *key, file_id file, file_id directory, uint64_t cookie)
{
	key_start(key, TAG_PARENT, file);
	key_add(key, directory);
	key_add(key, cookie);
}

static void decode(struct slice value, struct entry *entry)
{
	struct wire wire = wire_reader(value);

	wire_entry(&wire, entry);
}

static bool load(struct replica *replica, const struct key *key, struct entry *entry)
{
	struct slice value;

	if (!cells_get(&replica->cells, key, &value))
		return false;
	decode(value, entry);
	return true;
}

static uint64_t absence_hash(file_id directory, struct slice name)
{
	return XXH3_64bits_withSeed(name.data, name.size, directory) | (uint64_t)1 << 63;
}

void entry_note_absence(struct replica *replica, file_id directory, struct slice name, bool absent)
{
	uint64_t hash = absence_hash(directory, name), *slot = &replica->absences[hash % ABSENCES];

	if (absent || *slot == hash)
		*slot = absent ? hash : 0;
}

static bool surely_absent(struct replica *replica, file_id directory, struct slice name)
{
	uint64_t hash = absence_hash(directory, name);
	struct inode inode;

	return replica->absences[hash % ABSENCES] == hash || replica_stat(replica, directory, &inode) != 0 ||
	       !inode.lacking;
}

int replica_lookup(struct replica *replica, file_id directory, struct slice name, struct entry *entry)
{
	struct key key;

	if (name.size > FILE_NAME_MAX)
		return -ENAMETOOLONG;
	name_key(&key, directory, name);
	if (load(replica, &key, entry))
		return 0;
	return !replica->sparse || surely_absent(replica, directory, name) ? -ENOENT : -ENOMEDIUM;
}

bool entry_at(struct replica *replica, file_id directory, uint64_t cookie, struct entry *entry)
{
	struct key key;

	cookie_key(&key, directory, cookie);
	return load(replica, &key, entry);
}

bool replica_next_entry(struct replica *replica, file_id directory, uint64_t after, struct entry *entry)
{
	struct key key;
	struct cell cell;

	cookie_key(&key, directory, after + 1);
	if (after == UINT64_MAX || !cells_seek(&replica->cells, &key, KEY_HEAD, &cell))
		return false;
	decode(cell.value, entry);
	return true;
}

static bool seek_parent(struct replica *replica, file_id file, file_id after, struct cell *cell)
{
	struct key key;

	parent_key(&key, file, after + 1, 0);
	return after != UINT64_MAX && cells_seek(&replica->cells, &key, KEY_HEAD, cell);
}

file_id entry_next_parent(struct replica *replica, file_id file, file_id after)
{
	struct cell cell;

	return seek_parent(replica, file, after, &cell) ? key_number(cell.key, 1) : 0;
}

file_id entry_parent(struct replica *replica, file_id file)
{
	return file == TOP_DIRECTORY ? 0 : entry_next_parent(replica, file, 0);
}

bool replica_parent(struct replica *replica, file_id file, file_id *directory, struct entry *entry)
{
	struct cell cell;

	if (!seek_parent(replica, file, 0, &cell))
		return false;
	*directory = key_number(cell.key, 1);
	return entry_at(replica, *directory, key_number(cell.key, 2), entry);
}

bool entry_of(struct replica *replica, file_id file, file_id directory, struct entry *entry)
{
	struct cell cell;

	return seek_parent(replica, file, directory - 1, &cell) && key_number(cell.key, 1) == directory &&
	       entry_at(replica, directory, key_number(cell.key, 2), entry);
}

static void reverse(char *text, size_t length)
{
	for (size_t i = 0; i < length / 2; i++) {
		char other = text[length - 1 - i];

		text[length - 1 - i] = text[i];
		text[i] = other;
	}
}

/* The path is written backwards, since the walk goes up. */
char *replica_trace_path(struct replica *replica, file_id file, size_t *steps)
{
	size_t length = 0, capacity = 1;
	char *path = allocate(capacity);
	struct entry entry;

	for (int depth = 0; file != TOP_DIRECTORY; depth++, ++*steps) {
		if (depth == PATH_DEPTH_MAX || !replica_parent(replica, file, &file, &entry)) {
			free(path);
			return NULL;
		}
		if (capacity < length + entry.name.size + 2) {
			capacity = 2 * (length + entry.name.size + 2);
			path = reallocate(path, capacity, 1);
		}
		if (length > 0)
			path[length++] = '/';
		reverse(memcpy(path + length, entry.name.data, entry.name.size), entry.name.size);
		length += entry.name.size;
	}
	reverse(path, length);
	path[length] = '\0';
	return path;
}

char *replica_path(struct replica *replica, file_id file)
{
	return replica_trace_path(replica, file, &(size_t){0});
}

/* Count one name more or fewer for the entry's file. */
static void count_name(struct replica *replica, struct inode *directory, const struct entry *entry, int more,
		       const struct naming *naming)
{
	struct inode file;
	struct key key;

	parent_key(&key, entry->file, directory->id, entry->cookie);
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
	else
		inode_mark_misplaced(replica, file.id,
				     false); /* Its maker may not have seen the latest policy. */
	inode_report(replica, file.id, 0, 0);
}

static void report(struct replica *replica, file_id directory, struct slice name, file_id was, file_id now)
{
	if (replica->observer)
		replica->observer->entry_changed(replica->observer, directory, name, was, now, replica->own);
}

static void forget_cookie(struct replica *replica, file_id directory, uint64_t cookie)
{
	struct key key;

	cookie_key(&key, directory, cookie);
	cells_remove(&replica->cells, &key);
}

void entry_put(struct replica *replica, struct inode *directory, const struct entry *entry,
	       const struct naming *naming)
{
	struct entry old = {0}, same = *entry;
	struct wire wire = wire_writer();
	struct key by_name, by_cookie;

	wire_entry(&wire, &same);
	name_key(&by_name, directory->id, entry->name);
	cookie_key(&by_cookie, directory->id, entry->cookie);
	struct buffer *value = wire_finish(&wire);

	if (load(replica, &by_name, &old)) {
		count_name(replica, directory, &old, -1, naming);
		forget_cookie(replica, directory->id, old.cookie);
	}
	cells_put(&replica->cells, &by_name, buffer_slice(value));
	cells_put(&replica->cells, &by_cookie, buffer_slice(value));
	buffer_unref(value);
	count_name(replica, directory, entry, 1, naming);
	report(replica, directory->id, slice_of(by_name.data + KEY_HEAD, entry->name.size), old.file,
	       entry->file);
}

bool entry_remove(struct replica *replica, struct inode *directory, struct slice name,
		  const struct naming *naming)
{
	struct entry old;
	struct key by_name;

	name_key(&by_name, directory->id, name);
	if (!load(replica, &by_name, &old))
		return false;
	cells_remove(&replica->cells, &by_name);
	forget_cookie(replica, directory->id, old.cookie);
	count_name(replica, directory, &old, -1, naming);
	report(replica, directory->id, slice_of(by_name.data + KEY_HEAD, name.size), old.file, 0);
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
			forget_cookie(replica, directory->id, entry.cookie);
	return count;
}

void entry_take(struct replica *replica, struct inode *directory, const struct entry *entry)
{
	struct entry old;

	if (entry_at(replica, directory->id, entry->cookie, &old) && !slice_equal(old.name, entry->name))
		entry_clear(replica, directory, entry->cookie, entry->cookie + 1, SIZE_MAX);
	entry_put(replica, directory, entry, NULL);
}
