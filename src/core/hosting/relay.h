/* Edges as the hosts of other edges, so that a member's work does not grow with the fleet.
 *
 * Every subscription starts at a member, since only a member can compare an inventory. A host with too many
 * sharing subscribers hands one over to another of them. It first serves the new host all that the edge has,
 * and then tells both at the same point of its updates, so nothing falls between the two subscriptions. The
 * new host passes on each later update that concerns the edge, and ends its batches where its own end.
 *
 * An edge that writes or locks is hosted by a member, which alone sees whose record is whose. An edge that
 * loses its host drops its subscribers. */
#ifndef CORE_HOSTING_RELAY_H
#define CORE_HOSTING_RELAY_H

#include "core/hosting/hosting.h"

/* Hand over the subscribers that are too many. */
void relay_hand_over(struct hosting *hosting);
/* Call these before and after an edge applies each update, and after the last of a batch. */
void relay_before_update(struct hosting *hosting, const struct edge_update *update);
void relay_update(struct hosting *hosting, const struct edge_update *update);
void relay_end_batch(struct hosting *hosting);

#endif
