/* Encodes and decodes batches of cells. */
#include "store/batch.h"

#include "copse/core/platform/disk.h"

struct batch_entry {
	struct slice key, value;
	bool removed;
};

static void wire_batch_entry(struct wire *wire, struct batch_entry *entry)
{
	wire_slice(wire, &entry->key, DISK_KEY_MAX);
	wire_require(wire, entry->key.size > 0);
	wire_bool(wire, &entry->removed);
	if (!entry->removed)
		wire_slice(wire, &entry->value, DISK_VALUE_MAX);
}

void batch_add_dirty(struct wire *batch, struct memtable *table)
{
	for (struct memtable_cell *cell; (cell = memtable_take_dirty(table));)
		wire_batch_entry(batch,
				 &(struct batch_entry){cell_key(cell), cell_value(cell), cell->removed});
}

bool batch_apply(struct slice batch, struct memtable *table)
{
	struct wire wire = wire_reader(batch);

	while (!wire_done(&wire)) {
		struct batch_entry entry = {0};

		wire_batch_entry(&wire, &entry);
		if (wire.failed)
			return false;
		memtable_set(table, entry.key, entry.removed ? NULL : &entry.value);
		memtable_take_dirty(table);
	}
	return true;
}
