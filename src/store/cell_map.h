/* The present cells, the batch of their changes that has yet to end, and snapshots of them. */
#ifndef COPSE_STORE_CELL_MAP_H
#define COPSE_STORE_CELL_MAP_H

#include "copse/core/util/wire.h"
#include "store/layers.h"

#include <sys/queue.h>

struct cell_map {
	struct layers current; /* Its newest table takes the changes; the others are frozen. */
	struct empty_ranges empty_ranges;
	struct wire batch;                /* The part of the batch that came from tables now frozen. */
	size_t batch_bytes;               /* Put since the last batch ended, counting overwrites. */
	TAILQ_HEAD(, read_txn) read_txns; /* Oldest first. */
	uint64_t read_txns_opened;
	bool has_closed_read_txns; /* Some await cell_map_free_closed_read_txns(). */
};

/* Takes over both references. */
void cell_map_open(struct cell_map *cells, struct index_reader *reader, struct memtable *replayed);
/* Harmless on zeroed cells. */
void cell_map_close(struct cell_map *cells);

/* As in struct disk; a NULL value removes. */
bool cell_map_get(struct cell_map *cells, struct read_txn *txn, struct slice key, struct slice *value);
bool cell_map_seek(struct cell_map *cells, struct read_txn *txn, struct slice from, size_t prefix,
		   struct slice *key, struct slice *value);
void cell_map_set(struct cell_map *cells, struct slice key, const struct slice *value);

/* The last value of each cell changed since the previous call, or NULL. The caller releases it. */
struct buffer *cell_map_end_batch(struct cell_map *cells);

/* The present, as layers that never change. The caller releases them. This does not end the batch. */
struct layers cell_map_freeze(struct cell_map *cells);
/* The oldest `count` tables are now in `reader`, whose reference is taken over. Slices become invalid. */
void cell_map_rebase(struct cell_map *cells, struct index_reader *reader, size_t count);
/* Bytes of the present's tables. */
size_t cell_map_memory(const struct cell_map *cells);

struct read_txn *cell_map_open_read_txn(struct cell_map *cells);
void cell_map_close_read_txn(struct cell_map *cells, struct read_txn *txn);
/* Free the closed snapshots, whose slices last until then. */
void cell_map_free_closed_read_txns(struct cell_map *cells);
/* How many snapshots were opened before the oldest that is left; all of them if none is. */
uint64_t cell_map_read_txns_ended(const struct cell_map *cells);

#endif
