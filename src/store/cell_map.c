/* Implements the map of cells and its read transactions on layers of memtables. */
#include "store/cell_map.h"

#include "store/batch.h"

#include <assert.h>
#include <stdlib.h>

struct read_txn {
	struct layers layers;

	bool closed;
	TAILQ_ENTRY(read_txn) link;
};

static struct memtable *newest(const struct cell_map *cells)
{
	return cells->current.tables[cells->current.count - 1];
}

void cell_map_open(struct cell_map *cells, struct index_reader *reader, struct memtable *replayed)
{
	*cells = (struct cell_map){.current.reader = reader, .batch = wire_writer()};
	TAILQ_INIT(&cells->read_txns);
	layers_push(&cells->current, replayed);
}

void cell_map_close(struct cell_map *cells)
{
	cell_map_free_closed_read_txns(cells);
	assert(TAILQ_EMPTY(&cells->read_txns));
	empty_ranges_clear(&cells->empty_ranges);
	layers_release(&cells->current);
	buffer_unref(wire_finish(&cells->batch));
}

bool cell_map_get(struct cell_map *cells, struct read_txn *txn, struct slice key, struct slice *value)
{
	return layers_get(txn ? &txn->layers : &cells->current, key, value);
}

bool cell_map_seek(struct cell_map *cells, struct read_txn *txn, struct slice from, size_t prefix,
		   struct slice *key, struct slice *value)
{
	assert(prefix <= from.size);
	if (txn)
		return layers_seek(&txn->layers, NULL, from, prefix, key, value);
	return layers_seek(&cells->current, &cells->empty_ranges, from, prefix, key, value);
}

void cell_map_set(struct cell_map *cells, struct slice key, const struct slice *value)
{
	size_t size = value ? value->size : 0;

	assert(key.size > 0 && key.size <= DISK_KEY_MAX && size <= DISK_VALUE_MAX);
	struct memtable_cell *cell = memtable_set(newest(cells), key, value);

	if (value)
		empty_ranges_split(&cells->empty_ranges, cell_key(cell));
	cells->batch_bytes += key.size + size;
}

struct buffer *cell_map_end_batch(struct cell_map *cells)
{
	if (cells->batch_bytes == 0)
		return NULL;
	batch_add_dirty(&cells->batch, newest(cells));
	struct buffer *batch = wire_finish(&cells->batch);

	cells->batch = wire_writer();
	cells->batch_bytes = 0;
	return batch;
}

struct layers cell_map_freeze(struct cell_map *cells)
{
	if (memtable_size(newest(cells)) > 0) {
		batch_add_dirty(&cells->batch, newest(cells));
		layers_push(&cells->current, memtable_new());
	}
	return layers_share(&cells->current, cells->current.count - 1);
}

void cell_map_rebase(struct cell_map *cells, struct index_reader *reader, size_t count)
{
	empty_ranges_clear(&cells->empty_ranges);
	layers_rebase(&cells->current, reader, count);
}

size_t cell_map_memory(const struct cell_map *cells)
{
	size_t size = 0;

	for (size_t n = 0; n < cells->current.count; n++)
		size += memtable_size(cells->current.tables[n]);
	return size;
}

struct read_txn *cell_map_open_read_txn(struct cell_map *cells)
{
	struct read_txn *txn = allocate(sizeof(*txn));

	txn->layers = cell_map_freeze(cells);

	TAILQ_INSERT_TAIL(&cells->read_txns, txn, link);
	return txn;
}

void cell_map_close_read_txn(struct cell_map *cells, struct read_txn *txn)
{
	txn->closed = true;
	cells->has_closed_read_txns = true;
}

void cell_map_free_closed_read_txns(struct cell_map *cells)
{
	if (!cells->has_closed_read_txns)
		return;
	cells->has_closed_read_txns = false;
	for (struct read_txn *txn = TAILQ_FIRST(&cells->read_txns), *next; txn; txn = next) {
		next = TAILQ_NEXT(txn, link);
		if (txn->closed) {
			TAILQ_REMOVE(&cells->read_txns, txn, link);
			layers_release(&txn->layers);
			free(txn);
		}
	}
}
