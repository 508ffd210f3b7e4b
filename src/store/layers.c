/* Gets and seeks cells by merging the memtables with the index. */
#include "store/layers.h"

#include <stdlib.h>

/* Stepping over fewer removed cells than this is faster than jumping an empty range. */
#define RANGE_STEPS_MIN 8

/* An iterator over all layers at once, in order of key. */
struct merge {
	struct layers *layers;
	bool index_has_cell; /* The index has a cell left, in `key` and `value`. */
	struct slice key, value;
};

/* The removed cells that a seek has passed. */
struct removed_run {
	struct slice low, high;
	size_t steps;
};

void layers_push(struct layers *layers, struct memtable *table)
{
	layers->count++;
	layers->tables = reallocate(layers->tables, layers->count, sizeof(struct memtable *));
	layers->cursors = reallocate(layers->cursors, layers->count, sizeof(struct memtable_cell *));
	layers->tables[layers->count - 1] = table;
}

void layers_rebase(struct layers *layers, struct index_reader *reader, size_t count)
{
	if (layers->reader)
		index_reader_unref(layers->reader);
	layers->reader = reader;
	for (size_t n = 0; n < count; n++)
		memtable_unref(layers->tables[n]);
	layers->count -= count;
	for (size_t n = 0; n < layers->count; n++)
		layers->tables[n] = layers->tables[n + count];
}

struct layers layers_share(const struct layers *layers, size_t count)
{
	struct layers shared = {.reader = index_reader_ref(layers->reader)};

	for (size_t n = 0; n < count; n++)
		layers_push(&shared, memtable_ref(layers->tables[n]));
	return shared;
}

void layers_release(struct layers *layers)
{
	layers_rebase(layers, NULL, layers->count);
	free(layers->tables);
	free(layers->cursors);
	*layers = (struct layers){0};
}

bool layers_get(struct layers *layers, struct slice key, struct slice *value)
{
	for (size_t n = layers->count; n-- > 0;) {
		struct memtable_cell *cell = memtable_find(layers->tables[n], key);

		if (cell && cell->removed)
			return false;
		if (cell) {
			*value = cell_value(cell);
			return true;
		}
	}
	return index_reader_get(layers->reader, key, value);
}

static void merge_seek(struct merge *merge, struct slice from)
{
	struct layers *layers = merge->layers;

	for (size_t n = 0; n < layers->count; n++)
		layers->cursors[n] = memtable_seek(layers->tables[n], from);
	merge->index_has_cell = index_reader_seek(layers->reader, from, &merge->key, &merge->value);
}

/* Returns the newest memtable cell with the lowest key, or NULL if only the index has that key. */
static struct memtable_cell *merge_lowest(const struct merge *merge)
{
	struct memtable_cell *lowest = NULL;

	for (size_t n = 0; n < merge->layers->count; n++) {
		struct memtable_cell *cell = merge->layers->cursors[n];

		if (cell && (!lowest || slice_compare(cell_key(cell), cell_key(lowest)) <= 0))
			lowest = cell;
	}
	return lowest && merge->index_has_cell && slice_compare(merge->key, cell_key(lowest)) < 0 ? NULL
												  : lowest;
}

static void merge_pass(struct merge *merge, struct slice key)
{
	struct layers *layers = merge->layers;

	for (size_t n = 0; n < layers->count; n++)
		if (layers->cursors[n] && slice_equal(cell_key(layers->cursors[n]), key))
			layers->cursors[n] = memtable_next(layers->cursors[n]);
	if (merge->index_has_cell && slice_equal(merge->key, key))
		merge->index_has_cell = index_reader_next(layers->reader, &merge->key, &merge->value);
}

/* Skip a removed cell, and the rest of its empty range if it is in one. That range becomes part of the
 * run. */
static void skip(struct merge *merge, struct empty_ranges *empty_ranges, struct removed_run *run,
		 struct slice removed)
{
	struct slice low = removed;
	bool jumps = empty_ranges && empty_ranges_take(empty_ranges, removed, &low, &run->high);

	if (run->steps == 0)
		run->low = low;
	run->steps += jumps ? RANGE_STEPS_MIN : 1;
	if (jumps) {
		merge_seek(merge, run->high);
	} else {
		run->high = removed;
		merge_pass(merge, removed);
	}
}

bool layers_seek(struct layers *layers, struct empty_ranges *empty_ranges, struct slice from, size_t prefix,
		 struct slice *key, struct slice *value)
{
	struct slice wanted = slice_of(from.data, prefix);
	struct merge merge = {.layers = layers};
	struct removed_run run = {0};
	struct memtable_cell *cell;

	merge_seek(&merge, from);
	while ((cell = merge_lowest(&merge)) && cell->removed && slice_starts_with(cell_key(cell), wanted))
		skip(&merge, empty_ranges, &run, cell_key(cell));
	if (empty_ranges && run.steps >= RANGE_STEPS_MIN)
		empty_ranges_add(empty_ranges, run.low, run.high);

	if ((!cell && !merge.index_has_cell) || !slice_starts_with(cell ? cell_key(cell) : merge.key, wanted))
		return false;
	*key = cell ? cell_key(cell) : merge.key;
	*value = cell ? cell_value(cell) : merge.value;
	return true;
}
