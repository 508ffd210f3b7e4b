/* An ordered map from bytes to bytes, sized for simulations. */
#ifndef COPSE_SIM_TABLE_H
#define COPSE_SIM_TABLE_H

#include "copse/core/util/base.h"

struct row {
	struct buffer *key, *value;
};

struct table {
	size_t count, capacity;
	struct row *rows;
};

/* The first row at or after `key`, or NULL. */
const struct row *table_seek(const struct table *table, struct slice key);
const struct row *table_find(const struct table *table, struct slice key);
/* Set a row, and take a reference to its key and value. A NULL value removes the row. Returns the old value,
 * for the caller to release. */
struct buffer *table_swap(struct table *table, struct buffer *key, struct buffer *value);
struct table table_copy(const struct table *table);
void table_clear(struct table *table);

#endif
