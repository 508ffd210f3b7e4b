/* Maintains and verifies the checksum and the previous-key hash of each entry. */
#include "store/verified_db.h"

#include "copse/core/platform/disk.h"

#include <endian.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#define CHECKSUM_SIZE sizeof(uint64_t)
#define PREVIOUS_HASH_SIZE sizeof(uint32_t)
#define TRAILER_SIZE (CHECKSUM_SIZE + PREVIOUS_HASH_SIZE)
#define TERMINATOR_SIZE (DISK_KEY_MAX + 1) /* Its key is this many bytes of 0xff, and so sorts last. */

/* The entry at the cursor. The slices last until the database changes. */
struct cursor_entry {
	struct slice before; /* The previous key, or empty at the first entry. */
	struct slice key, stored;
};

static MDB_val val_of(struct slice bytes)
{
	return (MDB_val){bytes.size, (void *)bytes.data};
}

static struct slice terminator_key(uint8_t key[TERMINATOR_SIZE])
{
	return slice_of(memset(key, 0xff, TERMINATOR_SIZE), TERMINATOR_SIZE);
}

static uint64_t hash_pair(struct slice first, struct slice second)
{
	return XXH3_64bits_withSeed(second.data, second.size, XXH3_64bits(first.data, first.size));
}

static uint32_t previous_hash_of(struct slice before, struct slice key)
{
	return htole32((uint32_t)hash_pair(before, key));
}

static int move_cursor(MDB_cursor *cursor, MDB_cursor_op how, struct cursor_entry *entry)
{
	MDB_val name = val_of(entry->key), stored;
	int code = mdb_cursor_get(cursor, &name, &stored, how);

	if (code)
		return code;
	if (name.mv_size == 0 || name.mv_size > TERMINATOR_SIZE || stored.mv_size < TRAILER_SIZE ||
	    stored.mv_size > DISK_VALUE_MAX + TRAILER_SIZE)
		return MDB_CORRUPTED;
	entry->key = slice_of(name.mv_data, name.mv_size);
	entry->stored = slice_of(stored.mv_data, stored.mv_size);
	return 0;
}

static bool previous_hash_matches(const struct cursor_entry *entry)
{
	uint32_t previous_hash = previous_hash_of(entry->before, entry->key);

	return memcmp(entry->stored.data + entry->stored.size - PREVIOUS_HASH_SIZE, &previous_hash,
		      PREVIOUS_HASH_SIZE) == 0;
}

/* A next entry must exist, since this is never called at the terminator. */
static int step_forward(MDB_cursor *cursor, struct cursor_entry *entry)
{
	entry->before = entry->key;
	return move_cursor(cursor, MDB_NEXT, entry) == 0 && previous_hash_matches(entry) ? 0 : MDB_CORRUPTED;
}

/* Verify that the cursor's entry is the first at or after `from`. */
static int verify_lower_bound(MDB_cursor *cursor, struct slice from, struct cursor_entry *entry)
{
	int code = move_cursor(cursor, MDB_PREV, entry);
	bool valid;

	if (code == MDB_NOTFOUND) {
		entry->before = slice_of("", 0);
		valid = move_cursor(cursor, MDB_FIRST, entry) == 0 && previous_hash_matches(entry);
	} else {
		valid = code == 0 && slice_compare(entry->key, from) < 0 && step_forward(cursor, entry) == 0;
	}
	return valid && slice_compare(from, entry->key) <= 0 ? 0 : MDB_CORRUPTED;
}

static int seek_unverified(MDB_cursor *cursor, struct slice from, struct cursor_entry *entry)
{
	entry->key = from;
	return move_cursor(cursor, from.size ? MDB_SET_RANGE : MDB_FIRST, entry) == 0 ? 0 : MDB_CORRUPTED;
}

static int seek_verified(MDB_cursor *cursor, struct slice from, struct cursor_entry *entry)
{
	int code = seek_unverified(cursor, from, entry);

	return code ? code : verify_lower_bound(cursor, from, entry);
}

static int verify_value(const struct cursor_entry *entry, struct slice *value)
{
	*value = slice_of(entry->stored.data, entry->stored.size - TRAILER_SIZE);
	uint64_t checksum = htole64(hash_pair(entry->key, *value));

	return memcmp(value->data + value->size, &checksum, CHECKSUM_SIZE) == 0 ? 0 : MDB_CORRUPTED;
}

int verified_db_get(MDB_cursor *cursor, struct slice key, struct slice *value)
{
	struct cursor_entry entry;
	int code = seek_unverified(cursor, key, &entry);

	if (code == 0 && slice_equal(entry.key, key))
		return verify_value(&entry, value);
	if (code == 0)
		code = verify_lower_bound(cursor, key, &entry);
	return code ? code : slice_equal(entry.key, key) ? MDB_CORRUPTED : MDB_NOTFOUND;
}

static int extract_cell(const struct cursor_entry *entry, struct slice *key, struct slice *value)
{
	*key = entry->key;
	return key->size == TERMINATOR_SIZE ? MDB_NOTFOUND : verify_value(entry, value);
}

int verified_db_seek(MDB_cursor *cursor, struct slice from, struct slice *key, struct slice *value)
{
	struct cursor_entry entry;
	int code = seek_verified(cursor, from, &entry);

	return code ? code : extract_cell(&entry, key, value);
}

int verified_db_next(MDB_cursor *cursor, struct slice *key, struct slice *value)
{
	struct cursor_entry entry = {0};

	if (move_cursor(cursor, MDB_GET_CURRENT, &entry) || step_forward(cursor, &entry))
		return MDB_CORRUPTED;
	return extract_cell(&entry, key, value);
}

static int put_entry(MDB_cursor *cursor, struct slice key, struct slice value, uint32_t previous_hash)
{
	MDB_val name = val_of(key), stored = {.mv_size = value.size + TRAILER_SIZE};
	uint64_t checksum = htole64(hash_pair(key, value));
	int code = mdb_cursor_put(cursor, &name, &stored, MDB_RESERVE);

	if (code == 0)
		memcpy(mempcpy(mempcpy(stored.mv_data, value.data, value.size), &checksum, CHECKSUM_SIZE),
		       &previous_hash, PREVIOUS_HASH_SIZE);
	return code;
}

/* Give the cursor's entry a new previous key. Its checksum stays as it is, right or wrong. */
static int set_previous(MDB_cursor *cursor, const struct cursor_entry *entry, struct slice before)
{
	uint32_t previous_hash = previous_hash_of(before, entry->key);
	uint8_t *copy = reallocate(NULL, 1, entry->key.size + entry->stored.size);
	MDB_val name = {entry->key.size, copy};
	MDB_val stored = {entry->stored.size, mempcpy(copy, entry->key.data, entry->key.size)};

	memcpy(mempcpy(stored.mv_data, entry->stored.data, entry->stored.size - PREVIOUS_HASH_SIZE),
	       &previous_hash, PREVIOUS_HASH_SIZE);
	int code = mdb_cursor_put(cursor, &name, &stored, MDB_CURRENT);

	free(copy);
	return code;
}

int verified_db_put(MDB_cursor *cursor, struct slice key, struct slice value)
{
	struct cursor_entry entry;
	int code = seek_verified(cursor, key, &entry);

	if (code)
		return code;
	uint32_t previous_hash = previous_hash_of(entry.before, key);

	if (!slice_equal(entry.key, key))
		code = set_previous(cursor, &entry, key);
	return code ? code : put_entry(cursor, key, value, previous_hash);
}

int verified_db_remove(MDB_cursor *cursor, struct slice key)
{
	struct cursor_entry entry;
	int code = seek_verified(cursor, key, &entry);

	if (code || !slice_equal(entry.key, key))
		return code;
	struct slice before = entry.before;

	code = step_forward(cursor, &entry);
	if (code == 0)
		code = set_previous(cursor, &entry, before);
	entry.key = key;
	if (code == 0)
		code = move_cursor(cursor, MDB_SET, &entry);
	return code ? code : mdb_cursor_del(cursor, 0);
}

int verified_db_set_terminator(MDB_cursor *cursor, struct slice value, bool empty)
{
	struct slice key = terminator_key((uint8_t[TERMINATOR_SIZE]){0});

	return empty ? put_entry(cursor, key, value, previous_hash_of(slice_of("", 0), key))
		     : verified_db_put(cursor, key, value);
}

int verified_db_get_terminator(MDB_cursor *cursor, struct slice *value)
{
	return verified_db_get(cursor, terminator_key((uint8_t[TERMINATOR_SIZE]){0}), value);
}
