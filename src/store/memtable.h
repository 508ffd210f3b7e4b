/* A memtable keeps changed cells in memory, in order of key. Once frozen, it may be read by any thread. */
#ifndef COPSE_STORE_MEMTABLE_H
#define COPSE_STORE_MEMTABLE_H

#include "copse/core/util/base.h"

#include <bsd/sys/tree.h>

/* A cell stays at its address for as long as its table lives. */
struct memtable_cell {
	RB_ENTRY(memtable_cell) node;
	struct memtable_cell *next_dirty;
	uint8_t *value;
	uint32_t value_size, value_capacity;
	uint16_t key_size;
	bool removed; /* A tombstone, which hides this key in older tables and in the index. */
	bool dirty;
	uint8_t key[];
};

static inline struct slice cell_key(const struct memtable_cell *cell)
{
	return slice_of(cell->key, cell->key_size);
}

static inline struct slice cell_value(const struct memtable_cell *cell)
{
	return slice_of(cell->value, cell->value_size);
}

struct memtable;

/* Returns one reference. Only the loop's thread may add or drop references. */
struct memtable *memtable_new(void);
struct memtable *memtable_ref(struct memtable *table);
void memtable_unref(struct memtable *table);

/* Set a cell, or remove it if `value` is NULL. The arguments may point into the table. */
struct memtable_cell *memtable_set(struct memtable *table, struct slice key, const struct slice *value);
/* Return a cell that was set since it was last taken, and clear its dirty flag. Returns NULL if there is
 * none. */
struct memtable_cell *memtable_take_dirty(struct memtable *table);

struct memtable_cell *memtable_find(const struct memtable *table, struct slice key);
/* The first cell at or after `from`. */
struct memtable_cell *memtable_seek(const struct memtable *table, struct slice from);
struct memtable_cell *memtable_next(struct memtable_cell *cell);

/* Bytes of memory in use; 0 if there are no cells. */
size_t memtable_size(const struct memtable *table);

#endif
