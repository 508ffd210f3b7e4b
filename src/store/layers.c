#include "store/layers.h"

#include <stdlib.h>

#define GAP_STEPS_MIN 8 /* Fewer removed cells are stepped over faster than a gap is jumped. */

/* A walk through all layers at once, in order of key. */
struct merge {
	struct layers *layers;
	bool indexed; /* The edition has a cell left: the one below. */
	struct slice key, value;
};

/* The removed cells that a seek has passed. */
struct run {
	struct slice low, high;
	size_t steps;
};

void layers_push(struct layers *layers, struct memtable *table)
{
	layers->count++;
	layers->tables = reallocate(layers->tables, layers->count, sizeof(struct memtable *));
	layers->cursors = reallocate(layers->cursors, layers->count, sizeof(struct cell *));
	layers->tables[layers->count - 1] = table;
}

void layers_rebase(struct layers *layers, struct edition *edition, size_t count)
{
	if (layers->edition)
		edition_release(layers->edition);
	layers->edition = edition;
	for (size_t n = 0; n < count; n++)
		memtable_release(layers->tables[n]);
	layers->count -= count;
	for (size_t n = 0; n < layers->count; n++)
		layers->tables[n] = layers->tables[n + count];
}

struct layers layers_share(const struct layers *layers, size_t count)
{
	struct layers shared = {.edition = edition_hold(layers->edition)};

	for (size_t n = 0; n < count; n++)
		layers_push(&shared, memtable_hold(layers->tables[n]));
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
		struct cell *cell = memtable_find(layers->tables[n], key);

		if (cell && cell->removed)
			return false;
		if (cell) {
			*value = cell_value(cell);
			return true;
		}
	}
	return edition_get(layers->edition, key, value);
}

static void merge_seek(struct merge *merge, struct slice from)
{
	struct layers *layers = merge->layers;

	for (size_t n = 0; n < layers->count; n++)
		layers->cursors[n] = memtable_seek(layers->tables[n], from);
	merge->indexed = edition_seek(layers->edition, from, &merge->key, &merge->value);
}

/* The newest cell of the lowest key, unless the edition alone has that key. */
static struct cell *merge_lowest(const struct merge *merge)
{
	struct cell *lowest = NULL;

	for (size_t n = 0; n < merge->layers->count; n++) {
		struct cell *cell = merge->layers->cursors[n];

		if (cell && (!lowest || slice_compare(cell_key(cell), cell_key(lowest)) <= 0))
			lowest = cell;
	}
	return lowest && merge->indexed && slice_compare(merge->key, cell_key(lowest)) < 0 ? NULL : lowest;
}

static void merge_pass(struct merge *merge, struct slice key)
{
	struct layers *layers = merge->layers;

	for (size_t n = 0; n < layers->count; n++)
		if (layers->cursors[n] && slice_equal(cell_key(layers->cursors[n]), key))
			layers->cursors[n] = memtable_next(layers->cursors[n]);
	if (merge->indexed && slice_equal(merge->key, key))
		merge->indexed = edition_next(layers->edition, &merge->key, &merge->value);
}

/* Go past a removed cell, and past the rest of its gap if it has one. The gap becomes part of the run. */
static void skip(struct merge *merge, struct gaps *gaps, struct run *run, struct slice removed)
{
	struct slice low = removed;
	bool jumps = gaps && gaps_take(gaps, removed, &low, &run->high);

	if (run->steps == 0)
		run->low = low;
	run->steps += jumps ? GAP_STEPS_MIN : 1;
	if (jumps) {
		merge_seek(merge, run->high);
	} else {
		run->high = removed;
		merge_pass(merge, removed);
	}
}

bool layers_seek(struct layers *layers, struct gaps *gaps, struct slice from, size_t prefix,
		 struct slice *key, struct slice *value)
{
	struct slice wanted = slice_of(from.data, prefix);
	struct merge merge = {.layers = layers};
	struct run run = {0};
	struct cell *cell;

	merge_seek(&merge, from);
	while ((cell = merge_lowest(&merge)) && cell->removed && slice_starts_with(cell_key(cell), wanted))
		skip(&merge, gaps, &run, cell_key(cell));
	if (gaps && run.steps >= GAP_STEPS_MIN)
		gaps_add(gaps, run.low, run.high);

	if ((!cell && !merge.indexed) || !slice_starts_with(cell ? cell_key(cell) : merge.key, wanted))
		return false;
	*key = cell ? cell_key(cell) : merge.key;
	*value = cell ? cell_value(cell) : merge.value;
	return true;
}
