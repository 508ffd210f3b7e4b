/* The list of all that an edge has, which it sends to a new host. */
#ifndef COPSE_CORE_EDGE_INVENTORY_H
#define COPSE_CORE_EDGE_INVENTORY_H

#include "core/edge/subscription.h"
#include "core/write/requests.h"

/* The stamp of a file whose records were in a stream that a recovery has undone. No record has it. */
#define STAMP_UNDONE ((struct stamp){0, 1})

struct inventory {
	struct replica *replica;
	struct requests *requests;
	struct subscription *subscription;
};

/* Encode the next part of the inventory. It is complete when the subscription's scan is at SCAN_DONE. */
void inventory_write(struct inventory *inventory, struct wire *items);

#endif
