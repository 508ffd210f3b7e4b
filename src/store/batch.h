/* The body of a batch record: changed cells, in the order in which to apply them. */
#ifndef COPSE_STORE_BATCH_H
#define COPSE_STORE_BATCH_H

#include "copse/core/util/wire.h"
#include "store/memtable.h"

/* Add the table's dirty cells to a batch that is being written. */
void batch_add_dirty(struct wire *batch, struct memtable *table);
/* Set the cells of a batch in a table, leaving none dirty. Returns false if the batch is malformed. */
bool batch_apply(struct slice batch, struct memtable *table);

#endif
