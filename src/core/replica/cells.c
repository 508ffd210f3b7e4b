/* Implements keys, and access to cells through struct disk. */
#include "core/replica/cells.h"

#include <assert.h>
#include <endian.h>
#include <string.h>

void key_start(struct key *key, enum tag tag, uint64_t number)
{
	key->data[0] = (uint8_t)tag;
	key->size = 1;
	key_add(key, number);
}

void key_add(struct key *key, uint64_t number)
{
	uint64_t sortable = htobe64(number);

	key_add_bytes(key, slice_of(&sortable, sizeof(sortable)));
}

void key_add_bytes(struct key *key, struct slice bytes)
{
	assert(key->size + bytes.size <= sizeof(key->data));
	if (bytes.size)
		memcpy(key->data + key->size, bytes.data, bytes.size);
	key->size += bytes.size;
}

uint64_t key_number(struct slice key, size_t index)
{
	uint64_t sortable;
	size_t at = 1 + index * sizeof(sortable);

	assert(at + sizeof(sortable) <= key.size);
	memcpy(&sortable, key.data + at, sizeof(sortable));
	return be64toh(sortable);
}

static struct slice key_slice(const struct key *key)
{
	return slice_of(key->data, key->size);
}

bool cells_get(const struct cells *cells, const struct key *key, struct slice *value)
{
	return cells->disk->get(cells->disk, cells->read_txn, key_slice(key), value);
}

bool cells_seek(const struct cells *cells, const struct key *from, size_t prefix, struct cell *cell)
{
	return cells->disk->seek(cells->disk, cells->read_txn, key_slice(from), prefix, &cell->key,
				 &cell->value);
}

bool cells_first(const struct cells *cells, enum tag tag, uint64_t number, struct cell *cell)
{
	struct key key;

	key_start(&key, tag, number);
	return cells_seek(cells, &key, 1, cell);
}

void cells_put(const struct cells *cells, const struct key *key, struct slice value)
{
	assert(!cells->read_txn);
	cells->disk->put(cells->disk, key_slice(key), value);
}

void cells_put_wire(const struct cells *cells, const struct key *key, struct wire *value)
{
	struct buffer *bytes = wire_finish(value);

	cells_put(cells, key, buffer_slice(bytes));
	buffer_unref(bytes);
}

void cells_remove(const struct cells *cells, const struct key *key)
{
	assert(!cells->read_txn);
	cells->disk->remove(cells->disk, key_slice(key));
}

size_t cells_remove_all(const struct cells *cells, const struct key *key, size_t prefix, size_t most)
{
	struct key next = *key;
	struct cell cell;
	size_t count = 0;

	next.size = prefix;
	for (; count < most && cells_seek(cells, &next, prefix, &cell); count++) {
		next.size = 0;
		key_add_bytes(&next, cell.key);
		cells_remove(cells, &next);
	}
	return count;
}

uint64_t cell_number(const struct cell *cell)
{
	struct wire wire = wire_reader(cell->value);
	uint64_t number;

	wire_u64(&wire, &number);
	return number;
}

uint64_t cells_get_number(const struct cells *cells, const struct key *key)
{
	struct cell cell;

	return cells_get(cells, key, &cell.value) ? cell_number(&cell) : 0;
}

void cells_put_number(const struct cells *cells, const struct key *key, uint64_t number)
{
	struct wire wire = wire_writer();

	wire_u64(&wire, &number);
	cells_put_wire(cells, key, &wire);
}

bool cells_flag(const struct cells *cells, enum flag flag)
{
	struct key key;
	struct slice value;

	key_start(&key, TAG_FLAG, flag);
	return cells_get(cells, &key, &value);
}

void cells_set_flag(const struct cells *cells, enum flag flag, bool on)
{
	struct key key;

	key_start(&key, TAG_FLAG, flag);
	if (on)
		cells_put(cells, &key, slice_of_text(""));
	else
		cells_remove(cells, &key);
}

bool cells_set_listed(const struct cells *cells, enum tag tag, uint64_t list, uint64_t member, bool listed)
{
	struct slice value;
	struct key key;

	key_start(&key, tag, list);
	key_add(&key, member);
	if (cells_get(cells, &key, &value) == listed)
		return false;
	if (listed)
		cells_put(cells, &key, slice_of_text(""));
	else
		cells_remove(cells, &key);
	return true;
}

uint64_t cells_next_listed(const struct cells *cells, enum tag tag, uint64_t list, uint64_t from)
{
	struct cell cell;
	struct key key;

	key_start(&key, tag, list);
	key_add(&key, from);
	return cells_seek(cells, &key, KEY_HEAD, &cell) ? key_number(cell.key, 1) : 0;
}
