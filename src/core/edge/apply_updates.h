/* Applying a whole batch of updates to an edge's replica. */
#ifndef COPSE_CORE_EDGE_APPLY_UPDATES_H
#define COPSE_CORE_EDGE_APPLY_UPDATES_H

#include <stdbool.h>
#include <stdint.h>

struct peer;

/* Apply the pieces that have come. -EPROTO, or -EAGAIN if they are ahead of the view, changes nothing. */
int updates_apply(struct peer *peer);

#endif
