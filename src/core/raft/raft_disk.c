/* Implements Raft's persistent state in the cells under TAG_RAFT. */
#include "core/raft/raft_disk.h"

#include <assert.h>
#include <stdlib.h>

/* The first number of a key under TAG_RAFT. An entry's key goes on with its index. */
enum raft_cell { CELL_TERM, CELL_VOTE, CELL_SNAPSHOT, CELL_ENTRY };

static void entry_key(struct key *key, raft_index index)
{
	key_start(key, TAG_RAFT, CELL_ENTRY);
	key_add(key, index);
}

static void put_vote(const struct cells *cells, raft_term term, raft_id voted_for)
{
	struct key key;

	key_start(&key, TAG_RAFT, CELL_TERM);
	cells_put_number(cells, &key, term);
	key_start(&key, TAG_RAFT, CELL_VOTE);
	cells_put_number(cells, &key, voted_for);
}

static void put_snapshot(const struct cells *cells, struct raft_install_snapshot snapshot)
{
	struct wire wire = wire_writer();
	struct key key;

	wire_raft_snapshot(&wire, &snapshot);
	key_start(&key, TAG_RAFT, CELL_SNAPSHOT);
	cells_put_wire(cells, &key, &wire);
}

static void remove_entries(const struct cells *cells, raft_index first)
{
	struct key key;
	struct cell cell;

	entry_key(&key, first);
	while (cells_seek(cells, &key, KEY_HEAD, &cell)) {
		entry_key(&key, key_number(cell.key, 1));
		cells_remove(cells, &key);
	}
}

static bool get_entry(const struct cells *cells, raft_index index, struct raft_entry *entry)
{
	struct key key;
	struct slice value;

	*entry = (struct raft_entry){0};
	entry_key(&key, index);
	if (!cells_get(cells, &key, &value))
		return false;
	struct wire wire = wire_reader(value);

	wire_raft_entry(&wire, entry);
	return true;
}

void raft_disk_erase(const struct cells *cells)
{
	struct key key;

	key_start(&key, TAG_RAFT, 0);
	cells_remove_all(cells, &key, 1, SIZE_MAX);
}

void raft_disk_bootstrap(const struct cells *cells, peer_id self, const struct view *view)
{
	struct buffer *state = view_encode(view);
	char address[RAFT_ADDRESS_SIZE];
	struct raft_server server = {.id = raft_id_of(view, self), .address = address, .role = RAFT_VOTER};

	raft_address_of(server.id, address);
	raft_disk_erase(cells);
	put_vote(cells, 1, 0);
	put_snapshot(cells, (struct raft_install_snapshot){.last_index = 1,
							   .last_term = 1,
							   .conf = {&server, 1},
							   .conf_index = 1,
							   .data = {state->data, state->size}});
	buffer_unref(state);
}

void raft_disk_open(struct raft_disk *disk, struct disk *device)
{
	struct raft_install_snapshot snapshot;
	struct key key;

	*disk = (struct raft_disk){.cells.disk = device};
	key_start(&key, TAG_RAFT, CELL_TERM);
	disk->term = cells_get_number(&disk->cells, &key);
	key_start(&key, TAG_RAFT, CELL_VOTE);
	disk->voted_for = cells_get_number(&disk->cells, &key);
	if (raft_disk_get_snapshot(disk, &snapshot)) {
		disk->last_index = disk->snapshot_index = snapshot.last_index;
		disk->snapshot_term = snapshot.last_term;
		raft_snapshot_free(&snapshot);
	}
	while (raft_disk_term_at(disk, disk->last_index + 1))
		disk->last_index++;
}

static void request_sync(struct raft_disk *disk)
{
	disk->ticket = disk->cells.disk->sync(disk->cells.disk);
}

void raft_disk_put_vote(struct raft_disk *disk, raft_term term, raft_id voted_for)
{
	put_vote(&disk->cells, term, voted_for);
	disk->term = term;
	disk->voted_for = voted_for;
	request_sync(disk);
}

void raft_disk_put_snapshot(struct raft_disk *disk, const struct raft_install_snapshot *snapshot)
{
	put_snapshot(&disk->cells, *snapshot);
	remove_entries(&disk->cells, 0);
	disk->last_index = disk->snapshot_index = snapshot->last_index;
	disk->snapshot_term = snapshot->last_term;
	request_sync(disk);
}

bool raft_disk_get_snapshot(const struct raft_disk *disk, struct raft_install_snapshot *snapshot)
{
	struct key key;
	struct slice value;

	*snapshot = (struct raft_install_snapshot){0};
	key_start(&key, TAG_RAFT, CELL_SNAPSHOT);
	if (!cells_get(&disk->cells, &key, &value))
		return false;
	struct wire wire = wire_reader(value);

	wire_raft_snapshot(&wire, snapshot);
	return true;
}

void raft_disk_append(struct raft_disk *disk, const struct raft_entry entries[], unsigned count)
{
	for (unsigned i = 0; i < count; i++) {
		struct wire wire = wire_writer();
		struct raft_entry copy = entries[i];
		struct key key;

		wire_raft_entry(&wire, &copy);
		entry_key(&key, ++disk->last_index);
		cells_put_wire(&disk->cells, &key, &wire);
	}
	request_sync(disk);
}

struct raft_entry *raft_disk_get_entries(const struct raft_disk *disk, raft_index first, unsigned count)
{
	if (count == 0)
		return NULL;
	struct raft_entry *entries = reallocate(NULL, count, sizeof(*entries));

	assert(first > disk->snapshot_index && first + count - 1 <= disk->last_index);
	for (unsigned i = 0; i < count; i++)
		get_entry(&disk->cells, first + i, &entries[i]);
	return entries;
}

raft_term raft_disk_term_at(const struct raft_disk *disk, raft_index index)
{
	struct raft_entry entry;

	get_entry(&disk->cells, index, &entry);
	free(entry.buf.base);
	return entry.term;
}

void raft_disk_truncate(struct raft_disk *disk, raft_index first)
{
	remove_entries(&disk->cells, first);
	disk->last_index = first - 1;
	request_sync(disk);
}
