/* Reads directory entries. */
#include "core/replica/lookup.h"

#include "core/model/position.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

void wire_entry(struct wire *wire, struct entry *entry)
{
	wire_u64(wire, &entry->cookie);
	wire_u64(wire, &entry->file);
	wire_u32(wire, &entry->type);
	wire_stamp(wire, &entry->stamp);
	wire_slice(wire, &entry->name, FILE_NAME_MAX);
}

void wire_checked_entry(struct wire *wire, struct entry *entry)
{
	wire_entry(wire, entry);
	wire_require(wire, entry->cookie > 0 && entry->cookie < INT64_MAX && file_name_valid(entry->name));
}

void entry_cookie_key(struct key *key, file_id directory, uint64_t cookie)
{
	key_start(key, TAG_ENTRY, directory);
	key_add(key, cookie);
}

void entry_name_key(struct key *key, file_id directory, struct slice name)
{
	key_start(key, TAG_NAME, directory);
	key_add_bytes(key, name);
}

void entry_parent_key(struct key *key, file_id file, file_id directory, uint64_t cookie)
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

bool entry_load(struct replica *replica, const struct key *key, struct entry *entry)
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

static bool known_absent(struct replica *replica, file_id directory, struct slice name)
{
	uint64_t hash = absence_hash(directory, name);
	struct inode inode;

	return replica->absences[hash % ABSENCES] == hash || replica_stat(replica, directory, &inode) != 0 ||
	       !inode.missing;
}

int replica_lookup(struct replica *replica, file_id directory, struct slice name, struct entry *entry)
{
	struct key key;

	if (name.size > FILE_NAME_MAX)
		return -ENAMETOOLONG;
	entry_name_key(&key, directory, name);
	if (entry_load(replica, &key, entry))
		return 0;
	return !replica->sparse || known_absent(replica, directory, name) ? -ENOENT : -ENOMEDIUM;
}

bool entry_at(struct replica *replica, file_id directory, uint64_t cookie, struct entry *entry)
{
	struct key key;

	entry_cookie_key(&key, directory, cookie);
	return entry_load(replica, &key, entry);
}

bool replica_next_entry(struct replica *replica, file_id directory, uint64_t after, struct entry *entry)
{
	struct key key;
	struct cell cell;

	entry_cookie_key(&key, directory, after + 1);
	if (after == UINT64_MAX || !cells_seek(&replica->cells, &key, KEY_HEAD, &cell))
		return false;
	decode(cell.value, entry);
	return true;
}

static bool seek_parent(struct replica *replica, file_id file, file_id after, struct cell *cell)
{
	struct key key;

	entry_parent_key(&key, file, after + 1, 0);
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

/* The walk goes up, so the path is written backwards and reversed at the end. */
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
