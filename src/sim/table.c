/* Implements the table as a sorted array. */
#include "sim/table.h"

#include <stdlib.h>
#include <string.h>

static size_t row_index(const struct table *table, struct slice key)
{
	size_t low = 0, high = table->count;

	while (low < high) {
		size_t middle = low + (high - low) / 2;

		if (slice_compare(buffer_slice(table->rows[middle].key), key) < 0)
			low = middle + 1;
		else
			high = middle;
	}
	return low;
}

const struct row *table_seek(const struct table *table, struct slice key)
{
	size_t at = row_index(table, key);

	return at < table->count ? &table->rows[at] : NULL;
}

const struct row *table_find(const struct table *table, struct slice key)
{
	const struct row *row = table_seek(table, key);

	return row && slice_equal(buffer_slice(row->key), key) ? row : NULL;
}

struct buffer *table_swap(struct table *table, struct buffer *key, struct buffer *value)
{
	size_t at = row_index(table, buffer_slice(key));
	bool found = at < table->count && slice_equal(buffer_slice(table->rows[at].key), buffer_slice(key));
	struct buffer *old = found ? table->rows[at].value : NULL;

	if (found && value) {
		table->rows[at].value = buffer_ref(value);
	} else if (found) {
		buffer_unref(table->rows[at].key);
		memmove(table->rows + at, table->rows + at + 1, (--table->count - at) * sizeof(struct row));
	} else if (value) {
		if (table->count == table->capacity) {
			table->capacity = 2 * table->count + 1;
			table->rows = reallocate(table->rows, table->capacity, sizeof(struct row));
		}
		memmove(table->rows + at + 1, table->rows + at, (table->count++ - at) * sizeof(struct row));
		table->rows[at] = (struct row){buffer_ref(key), buffer_ref(value)};
	}
	return old;
}

struct table table_copy(const struct table *table)
{
	for (size_t i = 0; i < table->count; i++) {
		buffer_ref(table->rows[i].key);
		buffer_ref(table->rows[i].value);
	}
	return (struct table){table->count, table->count,
			      duplicate(table->rows, table->count * sizeof(struct row))};
}

void table_clear(struct table *table)
{
	for (size_t i = 0; i < table->count; i++) {
		buffer_unref(table->rows[i].key);
		buffer_unref(table->rows[i].value);
	}
	free(table->rows);
	*table = (struct table){0};
}
