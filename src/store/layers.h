/* One view of all cells: memtables stacked on an edition of the index, where the newest layer wins. */
#ifndef COPSE_STORE_LAYERS_H
#define COPSE_STORE_LAYERS_H

#include "store/empty_ranges.h"
#include "store/index.h"

struct layers {
	struct index_reader *reader;
	struct memtable **tables;       /* Oldest first. */
	struct memtable_cell **cursors; /* One to a table, for a seek. */
	size_t count;
};

/* These two take over the caller's reference. */
void layers_push(struct layers *layers, struct memtable *table);
/* Replace the edition with one that holds the oldest `count` tables. */
void layers_rebase(struct layers *layers, struct index_reader *reader, size_t count);
/* A view of the edition and the oldest `count` tables. */
struct layers layers_share(const struct layers *layers, size_t count);
void layers_release(struct layers *layers);

/* As in struct disk. `empty_ranges`, unless NULL, is used and added to. */
bool layers_get(struct layers *layers, struct slice key, struct slice *value);
bool layers_seek(struct layers *layers, struct empty_ranges *empty_ranges, struct slice from, size_t prefix,
		 struct slice *key, struct slice *value);

#endif
