/* The store's map of cells: its current state, the open batch of changes, and read transactions. */
#ifndef COPSE_STORE_CELL_MAP_H
#define COPSE_STORE_CELL_MAP_H

#include "copse/core/util/wire.h"
#include "store/layers.h"

#include <sys/queue.h>

struct cell_map {
	struct layers current; /* Its newest table takes the changes; the others are frozen. */
	struct empty_ranges empty_ranges;
	struct wire batch;                /* The part of the open batch from tables that are now frozen. */
	size_t batch_bytes;               /* Bytes set since the last batch ended, counting overwrites. */
	TAILQ_HEAD(, read_txn) read_txns; /* Oldest first. */

	bool has_closed_read_txns; /* Some are closed and not freed yet. */
};

/* Takes over the caller's references to `reader` and `replayed`. */
void cell_map_open(struct cell_map *cells, struct index_reader *reader, struct memtable *replayed);
/* Harmless on a zeroed map. */
void cell_map_close(struct cell_map *cells);

/* These work as get, seek and put of struct disk do. Setting a NULL value removes the cell. */
bool cell_map_get(struct cell_map *cells, struct read_txn *txn, struct slice key, struct slice *value);
bool cell_map_seek(struct cell_map *cells, struct read_txn *txn, struct slice from, size_t prefix,
		   struct slice *key, struct slice *value);
void cell_map_set(struct cell_map *cells, struct slice key, const struct slice *value);

/* End the open batch, and return the last value of each cell that changed in it, or NULL if none did. The
 * caller releases the buffer. */
struct buffer *cell_map_end_batch(struct cell_map *cells);

/* Return the current state as layers that never change. The caller releases them. This does not end the
 * batch. */
struct layers cell_map_freeze(struct cell_map *cells);
/* Switch to `reader`, which contains the oldest `count` tables, and drop those. This takes over the caller's
 * reference, and invalidates all slices. */
void cell_map_rebase(struct cell_map *cells, struct index_reader *reader, size_t count);
/* Bytes of memory in the current tables. */
size_t cell_map_memory(const struct cell_map *cells);

struct read_txn *cell_map_open_read_txn(struct cell_map *cells);
void cell_map_close_read_txn(struct cell_map *cells, struct read_txn *txn);
/* Free the read transactions that are closed. Their slices stay valid until this call. */
void cell_map_free_closed_read_txns(struct cell_map *cells);

#endif
