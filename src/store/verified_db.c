#include "store/verified_db.h"

#include "copse/core/platform/disk.h"

#include <endian.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#define CHECKSUM_SIZE sizeof(uint64_t)
#define LINK_SIZE sizeof(uint32_t)
#define TRAILER_SIZE (CHECKSUM_SIZE + LINK_SIZE)
#define ANCHOR_SIZE (DISK_KEY_MAX + 1) /* Bytes of 0xff, and so after every key. */

/* Where the cursor stands. The slices last until the tree changes. */
struct spot {
	struct slice before; /* The key of the cell before; empty at the first. */
	struct slice key, stored;
};

static MDB_val val_of(struct slice bytes)
{
	return (MDB_val){bytes.size, (void *)bytes.data};
}

static struct slice anchor_key(uint8_t key[ANCHOR_SIZE])
{
	return slice_of(memset(key, 0xff, ANCHOR_SIZE), ANCHOR_SIZE);
}

static uint64_t hash_pair(struct slice first, struct slice second)
{
	return XXH3_64bits_withSeed(second.data, second.size, XXH3_64bits(first.data, first.size));
}

static uint32_t link_of(struct slice before, struct slice key)
{
	return htole32((uint32_t)hash_pair(before, key));
}

static int move(MDB_cursor *cursor, MDB_cursor_op how, struct spot *spot)
{
	MDB_val name = val_of(spot->key), stored;
	int code = mdb_cursor_get(cursor, &name, &stored, how);

	if (code)
		return code;
	if (name.mv_size == 0 || name.mv_size > ANCHOR_SIZE || stored.mv_size < TRAILER_SIZE ||
	    stored.mv_size > DISK_VALUE_MAX + TRAILER_SIZE)
		return MDB_CORRUPTED;
	spot->key = slice_of(name.mv_data, name.mv_size);
	spot->stored = slice_of(stored.mv_data, stored.mv_size);
	return 0;
}

static bool linked(const struct spot *spot)
{
	uint32_t link = link_of(spot->before, spot->key);

	return memcmp(spot->stored.data + spot->stored.size - LINK_SIZE, &link, LINK_SIZE) == 0;
}

/* There is always a next one, for the anchor is never stepped from. */
static int step(MDB_cursor *cursor, struct spot *spot)
{
	spot->before = spot->key;
	return move(cursor, MDB_NEXT, spot) == 0 && linked(spot) ? 0 : MDB_CORRUPTED;
}

/* Prove that the cursor's cell is the first at or after `from`. */
static int look_back(MDB_cursor *cursor, struct slice from, struct spot *spot)
{
	int code = move(cursor, MDB_PREV, spot);
	bool sound;

	if (code == MDB_NOTFOUND) {
		spot->before = slice_of("", 0);
		sound = move(cursor, MDB_FIRST, spot) == 0 && linked(spot);
	} else {
		sound = code == 0 && slice_compare(spot->key, from) < 0 && step(cursor, spot) == 0;
	}
	return sound && slice_compare(from, spot->key) <= 0 ? 0 : MDB_CORRUPTED;
}

static int approach(MDB_cursor *cursor, struct slice from, struct spot *spot)
{
	spot->key = from;
	return move(cursor, from.size ? MDB_SET_RANGE : MDB_FIRST, spot) == 0 ? 0 : MDB_CORRUPTED;
}

static int locate(MDB_cursor *cursor, struct slice from, struct spot *spot)
{
	int code = approach(cursor, from, spot);

	return code ? code : look_back(cursor, from, spot);
}

static int unwrap(const struct spot *spot, struct slice *value)
{
	*value = slice_of(spot->stored.data, spot->stored.size - TRAILER_SIZE);
	uint64_t checksum = htole64(hash_pair(spot->key, *value));

	return memcmp(value->data + value->size, &checksum, CHECKSUM_SIZE) == 0 ? 0 : MDB_CORRUPTED;
}

int chain_get(MDB_cursor *cursor, struct slice key, struct slice *value)
{
	struct spot spot;
	int code = approach(cursor, key, &spot);

	if (code == 0 && slice_equal(spot.key, key))
		return unwrap(&spot, value);
	if (code == 0)
		code = look_back(cursor, key, &spot);
	return code ? code : slice_equal(spot.key, key) ? MDB_CORRUPTED : MDB_NOTFOUND;
}

static int yield(const struct spot *spot, struct slice *key, struct slice *value)
{
	*key = spot->key;
	return key->size == ANCHOR_SIZE ? MDB_NOTFOUND : unwrap(spot, value);
}

int chain_seek(MDB_cursor *cursor, struct slice from, struct slice *key, struct slice *value)
{
	struct spot spot;
	int code = locate(cursor, from, &spot);

	return code ? code : yield(&spot, key, value);
}

int chain_next(MDB_cursor *cursor, struct slice *key, struct slice *value)
{
	struct spot spot = {0};

	if (move(cursor, MDB_GET_CURRENT, &spot) || step(cursor, &spot))
		return MDB_CORRUPTED;
	return yield(&spot, key, value);
}

static int store(MDB_cursor *cursor, struct slice key, struct slice value, uint32_t link)
{
	MDB_val name = val_of(key), stored = {.mv_size = value.size + TRAILER_SIZE};
	uint64_t checksum = htole64(hash_pair(key, value));
	int code = mdb_cursor_put(cursor, &name, &stored, MDB_RESERVE);

	if (code == 0)
		memcpy(mempcpy(mempcpy(stored.mv_data, value.data, value.size), &checksum, CHECKSUM_SIZE),
		       &link, LINK_SIZE);
	return code;
}

/* Give the cursor's cell a new predecessor. Its checksum stays as it is, right or wrong. */
static int relink(MDB_cursor *cursor, const struct spot *spot, struct slice before)
{
	uint32_t link = link_of(before, spot->key);
	uint8_t *copy = reallocate(NULL, 1, spot->key.size + spot->stored.size);
	MDB_val name = {spot->key.size, copy};
	MDB_val stored = {spot->stored.size, mempcpy(copy, spot->key.data, spot->key.size)};

	memcpy(mempcpy(stored.mv_data, spot->stored.data, spot->stored.size - LINK_SIZE), &link, LINK_SIZE);
	int code = mdb_cursor_put(cursor, &name, &stored, MDB_CURRENT);

	free(copy);
	return code;
}

int chain_put(MDB_cursor *cursor, struct slice key, struct slice value)
{
	struct spot spot;
	int code = locate(cursor, key, &spot);

	if (code)
		return code;
	uint32_t link = link_of(spot.before, key);

	if (!slice_equal(spot.key, key))
		code = relink(cursor, &spot, key);
	return code ? code : store(cursor, key, value, link);
}

int chain_erase(MDB_cursor *cursor, struct slice key)
{
	struct spot spot;
	int code = locate(cursor, key, &spot);

	if (code || !slice_equal(spot.key, key))
		return code;
	struct slice before = spot.before;

	code = step(cursor, &spot);
	if (code == 0)
		code = relink(cursor, &spot, before);
	spot.key = key;
	if (code == 0)
		code = move(cursor, MDB_SET, &spot);
	return code ? code : mdb_cursor_del(cursor, 0);
}

int chain_set_anchor(MDB_cursor *cursor, struct slice value, bool empty)
{
	struct slice key = anchor_key((uint8_t[ANCHOR_SIZE]){0});

	return empty ? store(cursor, key, value, link_of(slice_of("", 0), key))
		     : chain_put(cursor, key, value);
}

int chain_get_anchor(MDB_cursor *cursor, struct slice *value)
{
	return chain_get(cursor, anchor_key((uint8_t[ANCHOR_SIZE]){0}), value);
}
