/* Blobs and segments are rows of the same table as the cells, under tags that the core does not use,
 * so one journal undoes them all. */
#include "sim/platter.h"

#include "core/replica/cells.h"
#include "sim/table.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define TAG_BYTES ((enum tag)'b')   /* segment, offset: the blob */
#define TAG_SEGMENT ((enum tag)'s') /* segment: its size */
#define TAG_OPEN ((enum tag)'o')    /* 0: the segment that is not sealed */

struct read_txn {
	struct table table;
};

struct platter {
	struct disk disk;
	struct clock *clock;
	alarm_action *wake;
	void *owner;
	struct platter_habits habits;
	usec missed; /* When a read last had to wait. */
	struct table table;

	/* Since the last durable batch: each row as it was before a change, and no key for a batch's end. */
	size_t journal_count, journal_capacity;
	struct row *journal;
	uint64_t asked, synced, syncing;
	size_t syncing_count; /* Of the journal. */
	uint64_t life, syncs;

	size_t snapshots;
	struct table dropped; /* Blobs that open snapshots may still read. */
};

static struct platter *platter_of(struct disk *disk)
{
	return CONTAINER_OF(disk, struct platter, disk);
}

static void note(struct platter *platter, struct row row)
{
	if (platter->journal_count == platter->journal_capacity) {
		platter->journal_capacity = 2 * platter->journal_count + 1;
		platter->journal = reallocate(platter->journal, platter->journal_capacity, sizeof(row));
	}
	platter->journal[platter->journal_count++] = row;
}

static void change(struct platter *platter, struct slice key, struct buffer *value)
{
	struct buffer *name = buffer_of(key);

	assert(key.size > 0 && key.size <= DISK_KEY_MAX && (!value || value->size <= DISK_VALUE_MAX));
	note(platter, (struct row){name, table_swap(&platter->table, name, value)});
	buffer_unref(value);
}

static const struct table *table_for(struct disk *disk, const struct read_txn *snapshot)
{
	return snapshot ? &snapshot->table : &platter_of(disk)->table;
}

static bool get(struct disk *disk, struct read_txn *snapshot, struct slice key, struct slice *value)
{
	const struct row *row = table_find(table_for(disk, snapshot), key);

	if (row)
		*value = buffer_slice(row->value);
	return row;
}

static bool seek(struct disk *disk, struct read_txn *snapshot, struct slice from, size_t prefix,
		 struct slice *key, struct slice *value)
{
	const struct row *row = table_seek(table_for(disk, snapshot), from);

	if (!row || !slice_starts_with(buffer_slice(row->key), slice_of(from.data, prefix)))
		return false;
	*key = buffer_slice(row->key);
	*value = buffer_slice(row->value);
	return true;
}

static void put(struct disk *disk, struct slice key, struct slice value)
{
	change(platter_of(disk), key, buffer_of(value));
}

static void remove_cell(struct disk *disk, struct slice key)
{
	change(platter_of(disk), key, NULL);
}

static uint64_t number_at(struct disk *disk, enum tag tag, uint64_t number)
{
	struct key key;

	key_start(&key, tag, number);
	return cells_get_number(&(struct cells){.disk = disk}, &key);
}

static void set_number(struct disk *disk, enum tag tag, uint64_t number, uint64_t value)
{
	struct key key;

	key_start(&key, tag, number);
	cells_put_number(&(struct cells){.disk = disk}, &key, value);
}

static void seal(struct disk *disk)
{
	uint64_t next = number_at(disk, TAG_OPEN, 0) + 1;

	set_number(disk, TAG_OPEN, 0, next);
	set_number(disk, TAG_SEGMENT, next, 0);
}

static void bytes_key(struct key *key, const struct blob *blob)
{
	key_start(key, TAG_BYTES, blob->segment);
	key_add(key, blob->offset);
}

static struct blob append(struct disk *disk, struct slice bytes)
{
	struct platter *platter = platter_of(disk);
	struct key key;

	assert(bytes.size > 0 && bytes.size <= DISK_BLOB_MAX);
	if (number_at(disk, TAG_SEGMENT, number_at(disk, TAG_OPEN, 0)) >= platter->habits.segment_size)
		seal(disk);
	struct blob blob = {.segment = (uint32_t)number_at(disk, TAG_OPEN, 0), .size = (uint32_t)bytes.size};

	blob.offset = (uint32_t)number_at(disk, TAG_SEGMENT, blob.segment);
	set_number(disk, TAG_SEGMENT, blob.segment, blob.offset + bytes.size);
	bytes_key(&key, &blob);
	put(disk, slice_of(key.data, key.size), bytes);
	return blob;
}

static int read_blob(struct disk *disk, const struct blob *blob, uint8_t *out)
{
	struct platter *platter = platter_of(disk);
	struct key key;

	usec since_miss = platter->clock->now - platter->missed;

	/* What has been fetched stays in memory for a moment, or a read of many blobs would never end. */
	if ((since_miss < MILLISECONDS(1) || since_miss > MILLISECONDS(3)) &&
	    dice_percent(&platter->clock->dice, platter->habits.cold_percent)) {
		if (since_miss >= MILLISECONDS(1))
			platter->missed = platter->clock->now;
		clock_set(platter->clock, platter->clock->now + MILLISECONDS(1), platter->wake,
			  platter->owner, 0);
		return -EAGAIN;
	}
	bytes_key(&key, blob);
	const struct row *row = table_find(&platter->table, slice_of(key.data, key.size));

	if (!row)
		row = table_find(&platter->dropped, slice_of(key.data, key.size));
	if (!row || row->value->size != blob->size)
		return -EIO;
	memcpy(out, row->value->data, blob->size);
	return 0;
}

static uint64_t ask_sync(struct disk *disk)
{
	return ++platter_of(disk)->asked;
}

static uint64_t synced(struct disk *disk)
{
	return platter_of(disk)->synced;
}

static bool busy(struct disk *disk)
{
	return platter_of(disk)->clock->now < platter_of(disk)->habits.busy_until;
}

static uint64_t room(struct disk *disk)
{
	return platter_of(disk)->habits.room;
}

static struct read_txn *open_read_txn(struct disk *disk)
{
	platter_of(disk)->snapshots++;
	return duplicate(&(struct read_txn){table_copy(&platter_of(disk)->table)}, sizeof(struct read_txn));
}

static void close_read_txn(struct disk *disk, struct read_txn *snapshot)
{
	table_clear(&snapshot->table);
	free(snapshot);
	if (--platter_of(disk)->snapshots == 0)
		table_clear(&platter_of(disk)->dropped);
}

static bool next_segment(struct disk *disk, uint32_t after, struct segment *segment)
{
	struct cell cell;

	if (!cells_first(&(struct cells){.disk = disk}, TAG_SEGMENT, (uint64_t)after + 1, &cell))
		return false;
	segment->id = (uint32_t)key_number(cell.key, 0);
	segment->size = cell_number(&cell);
	segment->sealed = segment->id != number_at(disk, TAG_OPEN, 0);
	return true;
}

static void drop(struct disk *disk, uint32_t segment)
{
	struct platter *platter = platter_of(disk);
	const struct row *row;
	struct key key;

	key_start(&key, TAG_BYTES, segment);
	while ((row = table_seek(&platter->table, slice_of(key.data, key.size))) &&
	       slice_starts_with(buffer_slice(row->key), slice_of(key.data, key.size))) {
		if (platter->snapshots)
			buffer_unref(table_swap(&platter->dropped, row->key, row->value));
		remove_cell(disk, buffer_slice(row->key));
	}
	key_start(&key, TAG_SEGMENT, segment);
	remove_cell(disk, slice_of(key.data, key.size));
}

struct platter *platter_new(struct clock *clock, alarm_action *wake, void *owner)
{
	struct platter *platter = allocate(sizeof(*platter));

	platter->disk = (struct disk){.get = get,
				      .seek = seek,
				      .put = put,
				      .remove = remove_cell,
				      .append = append,
				      .read = read_blob,
				      .sync = ask_sync,
				      .synced = synced,
				      .busy = busy,
				      .room = room,
				      .margin = 128 * MIB,
				      .open_read_txn = open_read_txn,
				      .close_read_txn = close_read_txn,
				      .next_segment = next_segment,
				      .seal = seal,
				      .drop = drop};
	platter->clock = clock;
	platter->wake = wake;
	platter->owner = owner;
	platter->habits = (struct platter_habits){
		.sync_time = MILLISECONDS(2), .segment_size = 16 * KIB, .room = UINT64_MAX};
	seal(&platter->disk);
	return platter;
}

static void make_durable(struct platter *platter, size_t count)
{
	if (count == 0)
		return;
	for (size_t i = 0; i < count; i++) {
		buffer_unref(platter->journal[i].key);
		buffer_unref(platter->journal[i].value);
	}
	platter->journal_count -= count;
	memmove(platter->journal, platter->journal + count, platter->journal_count * sizeof(struct row));
}

void platter_flush(struct platter *platter)
{
	make_durable(platter, platter->journal_count);
	platter->synced = platter->asked;
	platter->syncing = 0;
	platter->life++;
}

void platter_free(struct platter *platter)
{
	platter_flush(platter);
	table_clear(&platter->table);
	free(platter->journal);
	free(platter);
}

struct disk *platter_disk(struct platter *platter)
{
	return &platter->disk;
}

struct platter_habits *platter_habits(struct platter *platter)
{
	return &platter->habits;
}

static void end_sync(void *subject, uint64_t life)
{
	struct platter *platter = subject;

	if (life != platter->life)
		return;
	make_durable(platter, platter->syncing_count);
	platter->synced = platter->syncing;
	platter->syncing = 0;
	platter->syncs++;
	platter->wake(platter->owner, 0);
}

void platter_end_batch(struct platter *platter)
{
	struct clock *clock = platter->clock;

	if (platter->journal_count && platter->journal[platter->journal_count - 1].key)
		note(platter, (struct row){0});
	if (platter->syncing || platter->asked == platter->synced)
		return;
	platter->syncing = platter->asked;
	platter->syncing_count = platter->journal_count;
	clock_set(clock,
		  clock->now + dice_between(&clock->dice, platter->habits.sync_time / 10,
					    platter->habits.sync_time),
		  end_sync, platter, platter->life);
}

void platter_crash(struct platter *platter)
{
	struct dice *dice = &platter->clock->dice;
	size_t kept = platter->habits.forgetful || dice_percent(dice, 50)
			      ? 0
			      : dice_below(dice, 2 * platter->journal_count);

	while (platter->journal_count > 0) {
		struct row *last = &platter->journal[platter->journal_count - 1];

		if (!last->key && platter->journal_count <= kept)
			break;
		if (last->key)
			buffer_unref(table_swap(&platter->table, last->key, last->value));
		buffer_unref(last->key);
		buffer_unref(last->value);
		platter->journal_count--;
	}
	platter_flush(platter);
}

void platter_copy(struct platter *to, const struct platter *from)
{
	platter_flush(to);
	table_clear(&to->table);
	to->table = table_copy(&from->table);
}

bool platter_get_durable(struct platter *platter, struct slice key, struct slice *value)
{
	for (size_t i = 0; i < platter->journal_count; i++) {
		const struct row *row = &platter->journal[i];

		if (!row->key || !slice_equal(buffer_slice(row->key), key))
			continue;
		if (row->value)
			*value = buffer_slice(row->value);
		return row->value;
	}
	return get(&platter->disk, NULL, key, value);
}

uint64_t platter_bytes(const struct platter *platter)
{
	uint64_t bytes = 0;

	for (size_t i = 0; i < platter->table.count; i++)
		if (platter->table.rows[i].key->data[0] == TAG_BYTES)
			bytes += platter->table.rows[i].value->size;
	return bytes;
}

uint64_t platter_syncs(const struct platter *platter)
{
	return platter->syncs;
}
