/* Implements the simulated disk as one table with an undo journal. Blobs and segments are rows of the same
 * table as the cells, under tags that the core does not use, so that one journal undoes them all. */
#include "sim/sim_disk.h"

#include "core/replica/cells.h"
#include "sim/table.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <xxhash.h>

#define TAG_BYTES ((enum tag)'b')   /* Maps a segment and an offset to a blob. */
#define TAG_SEGMENT ((enum tag)'s') /* Maps a segment to its size. */
#define TAG_OPEN ((enum tag)'o')    /* Maps 0 to the segment that is not sealed. */

#define FREEING_TIME SECONDS(1)
#define PILED_UP_ROWS 2000 /* Of the journal. */

struct read_txn {
	struct table table;
};

struct sim_disk {
	struct disk disk;
	struct clock *clock;
	timer_callback *wake;
	void *owner;
	struct sim_disk_settings settings;
	usec last_miss; /* When a read last had to wait. */
	struct table table;

	/* The journal has each row as it was before a change, for all changes since the last durable batch. A
	 * row with no key marks the end of a batch. */
	size_t journal_count, journal_capacity;
	struct row *journal;
	uint64_t asked, synced, syncing;
	size_t syncing_count; /* How many rows of the journal the running sync covers. */
	uint64_t generation, syncs;

	bool hung;
	uint64_t bytes;   /* In all blobs. */
	uint64_t freeing; /* Bytes that were dropped, and are free from `freed_at`. */
	usec freed_at;
	struct table damaged; /* The keys of blobs. */
};

static struct sim_disk *sim_disk_of(struct disk *disk)
{
	return CONTAINER_OF(disk, struct sim_disk, disk);
}

static void journal_append(struct sim_disk *sim, struct row row)
{
	if (sim->journal_count == sim->journal_capacity) {
		sim->journal_capacity = 2 * sim->journal_count + 1;
		sim->journal = reallocate(sim->journal, sim->journal_capacity, sizeof(row));
	}
	sim->journal[sim->journal_count++] = row;
}

static uint64_t blob_bytes(const struct buffer *key, const struct buffer *value)
{
	return value && key->data[0] == TAG_BYTES ? value->size : 0;
}

/* As table_swap() does. */
static struct buffer *swap_row(struct sim_disk *sim, struct buffer *key, struct buffer *value)
{
	struct buffer *old = table_swap(&sim->table, key, value);

	sim->bytes = sim->bytes + blob_bytes(key, value) - blob_bytes(key, old);
	return old;
}

static void change_row(struct sim_disk *sim, struct slice key, struct buffer *value)
{
	struct buffer *name = buffer_of(key);

	assert(key.size > 0 && key.size <= DISK_KEY_MAX && (!value || value->size <= DISK_VALUE_MAX));
	journal_append(sim, (struct row){name, swap_row(sim, name, value)});
	buffer_unref(value);
}

static const struct table *table_for(struct disk *disk, const struct read_txn *txn)
{
	return txn ? &txn->table : &sim_disk_of(disk)->table;
}

static bool get(struct disk *disk, struct read_txn *txn, struct slice key, struct slice *value)
{
	const struct row *row = table_find(table_for(disk, txn), key);

	if (row)
		*value = buffer_slice(row->value);
	return row;
}

static bool seek(struct disk *disk, struct read_txn *txn, struct slice from, size_t prefix, struct slice *key,
		 struct slice *value)
{
	const struct row *row = table_seek(table_for(disk, txn), from);

	if (!row || !slice_starts_with(buffer_slice(row->key), slice_of(from.data, prefix)))
		return false;
	*key = buffer_slice(row->key);
	*value = buffer_slice(row->value);
	return true;
}

static void put(struct disk *disk, struct slice key, struct slice value)
{
	change_row(sim_disk_of(disk), key, buffer_of(value));
}

static void remove_cell(struct disk *disk, struct slice key)
{
	change_row(sim_disk_of(disk), key, NULL);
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

static struct buffer *copy_blob(struct table *shared, struct slice bytes)
{
	if (!shared)
		return buffer_of(bytes);
	XXH128_hash_t hash = XXH3_128bits(bytes.data, bytes.size);
	const struct row *row = table_find(shared, slice_of(&hash, sizeof(hash)));

	if (row)
		return buffer_ref(row->value);
	struct buffer *key = buffer_of(slice_of(&hash, sizeof(hash))), *copy = buffer_of(bytes);

	table_swap(shared, key, copy);
	buffer_unref(key);
	return copy;
}

static struct blob append(struct disk *disk, struct slice bytes)
{
	struct sim_disk *sim = sim_disk_of(disk);
	struct key key;

	assert(bytes.size > 0 && bytes.size <= DISK_BLOB_MAX);
	if (number_at(disk, TAG_SEGMENT, number_at(disk, TAG_OPEN, 0)) >= sim->settings.segment_size)
		seal(disk);
	struct blob blob = {.segment = (uint32_t)number_at(disk, TAG_OPEN, 0), .size = (uint32_t)bytes.size};

	blob.offset = (uint32_t)number_at(disk, TAG_SEGMENT, blob.segment);
	set_number(disk, TAG_SEGMENT, blob.segment, blob.offset + bytes.size);
	bytes_key(&key, &blob);
	change_row(sim, slice_of(key.data, key.size), copy_blob(sim->settings.shared_blobs, bytes));
	return blob;
}

static bool misses_cache(struct sim_disk *sim, const struct blob *blob)
{
	usec since_miss = sim->clock->now - sim->last_miss;

	if (sim->hung && blob->segment != sim_disk_open_segment(sim))
		return true;
	/* What has been fetched stays in memory for a moment, or a read of many blobs would never end. */
	if ((since_miss >= MILLISECONDS(1) && since_miss <= MILLISECONDS(3)) ||
	    !random_percent(&sim->clock->random, sim->settings.cold_percent))
		return false;
	if (since_miss >= MILLISECONDS(1))
		sim->last_miss = sim->clock->now;
	clock_schedule(sim->clock, sim->clock->now + MILLISECONDS(1), sim->wake, sim->owner, 0);
	return true;
}

static int read_blob(struct disk *disk, const struct blob *blob, uint8_t *out)
{
	struct sim_disk *sim = sim_disk_of(disk);
	struct key key;

	if (!sim->settings.inspected && misses_cache(sim, blob))
		return -EAGAIN;
	bytes_key(&key, blob);
	const struct row *row = table_find(&sim->table, slice_of(key.data, key.size));

	if (!row || row->value->size != blob->size ||
	    (!sim->settings.inspected && table_find(&sim->damaged, slice_of(key.data, key.size))))
		return -EIO;
	memcpy(out, row->value->data, blob->size);
	return 0;
}

static uint64_t ask_sync(struct disk *disk)
{
	return ++sim_disk_of(disk)->asked;
}

static uint64_t synced(struct disk *disk)
{
	return sim_disk_of(disk)->synced;
}

static uint64_t sync_asked(struct disk *disk)
{
	return sim_disk_of(disk)->asked;
}

static uint64_t used(struct disk *disk)
{
	const struct sim_disk *sim = sim_disk_of(disk);

	return sim->bytes + (sim->clock->now < sim->freed_at || sim->hung ? sim->freeing : 0);
}

static uint64_t room(struct disk *disk)
{
	uint64_t capacity = sim_disk_of(disk)->settings.capacity;

	return capacity - LESSER(capacity, used(disk));
}

/* The real store too takes no more changes when its reserve is nearly used up. */
static bool busy(struct disk *disk)
{
	const struct sim_disk *sim = sim_disk_of(disk);

	return sim->clock->now < sim->settings.busy_until || room(disk) < disk->margin / 16 ||
	       (sim->hung && sim->journal_count > PILED_UP_ROWS);
}

static struct read_txn *open_read_txn(struct disk *disk)
{

	return duplicate(&(struct read_txn){table_copy(&sim_disk_of(disk)->table)}, sizeof(struct read_txn));
}

static void close_read_txn(struct disk *disk, struct read_txn *txn)
{
	(void)disk;
	table_clear(&txn->table);
	free(txn);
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
	struct sim_disk *sim = sim_disk_of(disk);
	const struct row *row;
	struct key key;

	if (sim->clock->now >= sim->freed_at && !sim->hung) {
		sim->freeing = 0;
		sim->freed_at = sim->clock->now + FREEING_TIME;
	}
	key_start(&key, TAG_BYTES, segment);
	while ((row = table_seek(&sim->table, slice_of(key.data, key.size))) &&
	       slice_starts_with(buffer_slice(row->key), slice_of(key.data, key.size))) {
		sim->freeing += row->value->size;
		remove_cell(disk, buffer_slice(row->key));
	}
	key_start(&key, TAG_SEGMENT, segment);
	remove_cell(disk, slice_of(key.data, key.size));
}

struct sim_disk *sim_disk_new(struct clock *clock, timer_callback *wake, void *owner)
{
	struct sim_disk *sim = allocate(sizeof(*sim));

	sim->disk = (struct disk){.get = get,
				  .seek = seek,
				  .put = put,
				  .remove = remove_cell,
				  .append = append,
				  .read = read_blob,
				  .sync = ask_sync,
				  .synced = synced,
				  .sync_asked = sync_asked,
				  .used = used,
				  .busy = busy,
				  .room = room,
				  .margin = 128 * MIB,
				  .open_read_txn = open_read_txn,
				  .close_read_txn = close_read_txn,
				  .next_segment = next_segment,
				  .seal = seal,
				  .drop = drop};
	sim->clock = clock;
	sim->wake = wake;
	sim->owner = owner;
	sim->settings = (struct sim_disk_settings){
		.sync_time = MILLISECONDS(2), .segment_size = 16 * KIB, .capacity = UINT64_MAX};
	seal(&sim->disk);
	return sim;
}

static void make_durable(struct sim_disk *sim, size_t count)
{
	if (count == 0)
		return;
	for (size_t i = 0; i < count; i++) {
		buffer_unref(sim->journal[i].key);
		buffer_unref(sim->journal[i].value);
	}
	sim->journal_count -= count;
	memmove(sim->journal, sim->journal + count, sim->journal_count * sizeof(struct row));
	/* A peer that seldom syncs has a long journal, which must not count as memory of the peer. */
	if (sim->journal_capacity > PILED_UP_ROWS && sim->journal_count < sim->journal_capacity / 4) {
		sim->journal_capacity = 2 * sim->journal_count + 1;
		sim->journal = reallocate(sim->journal, sim->journal_capacity, sizeof(struct row));
	}
}

void sim_disk_flush(struct sim_disk *sim)
{
	make_durable(sim, sim->journal_count);
	sim->synced = sim->asked;
	sim->syncing = 0;
	sim->generation++;
}

void sim_disk_free(struct sim_disk *sim)
{
	sim_disk_flush(sim);
	table_clear(&sim->damaged);
	table_clear(&sim->table);
	free(sim->journal);
	free(sim);
}

struct disk *sim_disk_interface(struct sim_disk *sim)
{
	return &sim->disk;
}

struct sim_disk_settings *sim_disk_settings(struct sim_disk *sim)
{
	return &sim->settings;
}

static void end_sync(void *context, uint64_t generation)
{
	struct sim_disk *sim = context;

	if (generation != sim->generation || sim->hung)
		return;
	make_durable(sim, sim->syncing_count);
	sim->synced = sim->syncing;
	sim->syncing = 0;
	sim->syncs++;
	sim->wake(sim->owner, 0);
}

void sim_disk_end_batch(struct sim_disk *sim)
{
	struct clock *clock = sim->clock;

	if (sim->journal_count && sim->journal[sim->journal_count - 1].key)
		journal_append(sim, (struct row){0});
	if (sim->syncing || sim->asked == sim->synced)
		return;
	sim->syncing = sim->asked;
	sim->syncing_count = sim->journal_count;
	clock_schedule(clock,
		       clock->now + random_between(&clock->random, sim->settings.sync_time / 10,
						   sim->settings.sync_time),
		       end_sync, sim, sim->generation);
}

void sim_disk_crash(struct sim_disk *sim)
{
	struct random *random = &sim->clock->random;
	size_t kept = sim->settings.loses_all_unsynced || random_percent(random, 50)
			      ? 0
			      : random_below(random, 2 * sim->journal_count);

	while (sim->journal_count > 0) {
		struct row *last = &sim->journal[sim->journal_count - 1];

		if (!last->key && sim->journal_count <= kept)
			break;
		if (last->key)
			buffer_unref(swap_row(sim, last->key, last->value));
		buffer_unref(last->key);
		buffer_unref(last->value);
		sim->journal_count--;
	}
	sim_disk_flush(sim);
}

void sim_disk_hang(struct sim_disk *sim, bool hung)
{
	if (sim->hung && !hung) {
		sim->syncing = 0; /* The sync that was running starts again. */
		sim->generation++;
		sim->wake(sim->owner, 0);
	}
	sim->hung = hung;
}

uint32_t sim_disk_open_segment(struct sim_disk *sim)
{
	return (uint32_t)number_at(&sim->disk, TAG_OPEN, 0);
}

bool sim_disk_damage(struct sim_disk *sim, uint32_t before)
{
	const struct row *chosen = NULL;
	uint64_t seen = 0;

	for (const struct row *row = sim->table.rows; row < sim->table.rows + sim->table.count; row++)
		if (blob_bytes(row->key, row->value) && key_number(buffer_slice(row->key), 0) < before &&
		    random_below(&sim->clock->random, ++seen) == 0)
			chosen = row;
	if (chosen)
		buffer_unref(table_swap(&sim->damaged, chosen->key, chosen->key));
	return chosen;
}

void sim_disk_copy(struct sim_disk *to, const struct sim_disk *from)
{
	sim_disk_flush(to);
	table_clear(&to->table);
	to->table = table_copy(&from->table);
	table_clear(&to->damaged);
	to->bytes = from->bytes;
}

bool sim_disk_get_durable(struct sim_disk *sim, struct slice key, struct slice *value)
{
	for (size_t i = 0; i < sim->journal_count; i++) {
		const struct row *row = &sim->journal[i];

		if (!row->key || !slice_equal(buffer_slice(row->key), key))
			continue;
		if (row->value)
			*value = buffer_slice(row->value);
		return row->value;
	}
	return get(&sim->disk, NULL, key, value);
}

uint64_t sim_disk_bytes(const struct sim_disk *sim)
{
	return sim->bytes;
}

uint64_t sim_disk_syncs(const struct sim_disk *sim)
{
	return sim->syncs;
}

size_t sim_disk_rows(const struct sim_disk *sim)
{
	return sim->table.count;
}
