#include "store/batch.h"

#include "copse/core/platform/disk.h"

struct item {
	struct slice key, value;
	bool removed;
};

static void wire_item(struct wire *wire, struct item *item)
{
	wire_slice(wire, &item->key, DISK_KEY_MAX);
	wire_require(wire, item->key.size > 0);
	wire_bool(wire, &item->removed);
	if (!item->removed)
		wire_slice(wire, &item->value, DISK_VALUE_MAX);
}

void batch_gather(struct wire *batch, struct memtable *table)
{
	for (struct cell *cell; (cell = memtable_take_dirty(table));)
		wire_item(batch, &(struct item){cell_key(cell), cell_value(cell), cell->removed});
}

bool batch_apply(struct slice batch, struct memtable *table)
{
	struct wire wire = wire_reader(batch);

	while (!wire_done(&wire)) {
		struct item item = {0};

		wire_item(&wire, &item);
		if (wire.failed)
			return false;
		memtable_set(table, item.key, item.removed ? NULL : &item.value);
		memtable_take_dirty(table);
	}
	return true;
}
