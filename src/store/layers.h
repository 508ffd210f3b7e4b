/* Layers show all cells as one map: memtables are stacked on a reader of the index, and the newest layer
 * wins. */
#ifndef COPSE_STORE_LAYERS_H
#define COPSE_STORE_LAYERS_H

#include "store/empty_ranges.h"
#include "store/index.h"

struct layers {
	struct index_reader *reader;
	struct memtable **tables;       /* Oldest first. */
	struct memtable_cell **cursors; /* One for each table, used during a seek. */
	size_t count;
};

/* Add a table on top. This and layers_rebase() take over the caller's reference. */
void layers_push(struct layers *layers, struct memtable *table);
/* Replace the reader with one that contains the oldest `count` tables, and drop those. */
void layers_rebase(struct layers *layers, struct index_reader *reader, size_t count);
/* Make new layers that share the reader and the oldest `count` tables. */
struct layers layers_share(const struct layers *layers, size_t count);
void layers_release(struct layers *layers);

/* These work as get and seek of struct disk do. Unless `empty_ranges` is NULL, a seek uses it and adds to
 * it. */
bool layers_get(struct layers *layers, struct slice key, struct slice *value);
bool layers_seek(struct layers *layers, struct empty_ranges *empty_ranges, struct slice from, size_t prefix,
		 struct slice *key, struct slice *value);

#endif
