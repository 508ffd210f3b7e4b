/* The present cells, the batch of their changes that has yet to end, and snapshots of them. */
#ifndef COPSE_STORE_CELL_MAP_H
#define COPSE_STORE_CELL_MAP_H

#include "copse/core/util/wire.h"
#include "store/layers.h"

#include <sys/queue.h>

struct cells {
	struct layers present; /* Its newest table takes the changes; the others are frozen. */
	struct gaps gaps;
	struct wire batch;                /* The part of the batch that came from tables now frozen. */
	size_t batch_bytes;               /* Put since the last batch ended, counting overwrites. */
	TAILQ_HEAD(, read_txn) snapshots; /* Oldest first. */
	uint64_t snapshots_opened;
	bool snapshots_closed; /* Some await cells_sweep(). */
};

/* Takes over both references. */
void cells_open(struct cells *cells, struct edition *edition, struct memtable *replayed);
/* Harmless on zeroed cells. */
void cells_close(struct cells *cells);

/* As in struct disk; a NULL value removes. */
bool cells_lookup(struct cells *cells, struct read_txn *snapshot, struct slice key, struct slice *value);
bool cells_lookup_from(struct cells *cells, struct read_txn *snapshot, struct slice from, size_t prefix,
		       struct slice *key, struct slice *value);
void cells_set(struct cells *cells, struct slice key, const struct slice *value);

/* The last value of each cell changed since the previous call, or NULL. The caller releases it. */
struct buffer *cells_end_batch(struct cells *cells);

/* The present, as layers that never change. The caller releases them. This does not end the batch. */
struct layers cells_freeze(struct cells *cells);
/* The oldest `count` tables are now in `edition`, whose reference is taken over. Slices become invalid. */
void cells_rebase(struct cells *cells, struct edition *edition, size_t count);
/* Bytes of the present's tables. */
size_t cells_memory(const struct cells *cells);

struct read_txn *cells_open_snapshot(struct cells *cells);
void cells_close_snapshot(struct cells *cells, struct read_txn *snapshot);
/* Free the closed snapshots, whose slices last until then. */
void cells_sweep(struct cells *cells);
/* How many snapshots were opened before the oldest that is left; all of them if none is. */
uint64_t cells_snapshots_gone(const struct cells *cells);

#endif
