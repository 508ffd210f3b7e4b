#include "store/cell_map.h"

#include "store/batch.h"

#include <assert.h>
#include <stdlib.h>

struct read_txn {
	struct layers layers;
	uint64_t earlier; /* How many were opened before it. */
	bool closed;
	TAILQ_ENTRY(read_txn) link;
};

static struct memtable *newest(const struct cells *cells)
{
	return cells->present.tables[cells->present.count - 1];
}

void cells_open(struct cells *cells, struct edition *edition, struct memtable *replayed)
{
	*cells = (struct cells){.present.edition = edition, .batch = wire_writer()};
	TAILQ_INIT(&cells->snapshots);
	layers_push(&cells->present, replayed);
}

void cells_close(struct cells *cells)
{
	cells_sweep(cells);
	assert(TAILQ_EMPTY(&cells->snapshots));
	gaps_clear(&cells->gaps);
	layers_release(&cells->present);
	buffer_unref(wire_finish(&cells->batch));
}

bool cells_lookup(struct cells *cells, struct read_txn *snapshot, struct slice key, struct slice *value)
{
	return layers_get(snapshot ? &snapshot->layers : &cells->present, key, value);
}

bool cells_lookup_from(struct cells *cells, struct read_txn *snapshot, struct slice from, size_t prefix,
		       struct slice *key, struct slice *value)
{
	assert(prefix <= from.size);
	if (snapshot)
		return layers_seek(&snapshot->layers, NULL, from, prefix, key, value);
	return layers_seek(&cells->present, &cells->gaps, from, prefix, key, value);
}

void cells_set(struct cells *cells, struct slice key, const struct slice *value)
{
	size_t size = value ? value->size : 0;

	assert(key.size > 0 && key.size <= DISK_KEY_MAX && size <= DISK_VALUE_MAX);
	struct cell *cell = memtable_set(newest(cells), key, value);

	if (value)
		gaps_split(&cells->gaps, cell_key(cell));
	cells->batch_bytes += key.size + size;
}

struct buffer *cells_end_batch(struct cells *cells)
{
	if (cells->batch_bytes == 0)
		return NULL;
	batch_gather(&cells->batch, newest(cells));
	struct buffer *batch = wire_finish(&cells->batch);

	cells->batch = wire_writer();
	cells->batch_bytes = 0;
	return batch;
}

struct layers cells_freeze(struct cells *cells)
{
	if (memtable_size(newest(cells)) > 0) {
		batch_gather(&cells->batch, newest(cells));
		layers_push(&cells->present, memtable_new());
	}
	return layers_share(&cells->present, cells->present.count - 1);
}

void cells_rebase(struct cells *cells, struct edition *edition, size_t count)
{
	gaps_clear(&cells->gaps);
	layers_rebase(&cells->present, edition, count);
}

size_t cells_memory(const struct cells *cells)
{
	size_t size = 0;

	for (size_t n = 0; n < cells->present.count; n++)
		size += memtable_size(cells->present.tables[n]);
	return size;
}

struct read_txn *cells_open_snapshot(struct cells *cells)
{
	struct read_txn *snapshot = allocate(sizeof(*snapshot));

	snapshot->layers = cells_freeze(cells);
	snapshot->earlier = cells->snapshots_opened++;
	TAILQ_INSERT_TAIL(&cells->snapshots, snapshot, link);
	return snapshot;
}

void cells_close_snapshot(struct cells *cells, struct read_txn *snapshot)
{
	snapshot->closed = true;
	cells->snapshots_closed = true;
}

void cells_sweep(struct cells *cells)
{
	if (!cells->snapshots_closed)
		return;
	cells->snapshots_closed = false;
	for (struct read_txn *snapshot = TAILQ_FIRST(&cells->snapshots), *next; snapshot; snapshot = next) {
		next = TAILQ_NEXT(snapshot, link);
		if (snapshot->closed) {
			TAILQ_REMOVE(&cells->snapshots, snapshot, link);
			layers_release(&snapshot->layers);
			free(snapshot);
		}
	}
}

uint64_t cells_snapshots_gone(const struct cells *cells)
{
	const struct read_txn *oldest = TAILQ_FIRST(&cells->snapshots);

	return oldest ? oldest->earlier : cells->snapshots_opened;
}
