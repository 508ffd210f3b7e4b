/* The list of all that an edge has, which it sends to a new host. */
#ifndef COPSE_CORE_EDGE_INVENTORY_H
#define COPSE_CORE_EDGE_INVENTORY_H

#include "copse/core/model/change.h"

struct peer;

/* The stamp of a file whose records were in a stream that a recovery has undone. No record has it. */
#define STAMP_UNDONE ((struct stamp){0, 1})

/* Write the next of the edge's holdings. */
void inventory_write(struct peer *peer, struct wire *holdings);

#endif
