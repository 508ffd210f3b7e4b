/* Removing a file from this replica alone, with no record. */
#ifndef COPSE_CORE_REPLICA_DROP_H
#define COPSE_CORE_REPLICA_DROP_H

#include "core/replica/replica_state.h"

/* Remove all of a file but its names, about `most` cells at a time. Returns how many it removed, which is
 * fewer than `most` when none are left. */
size_t replica_drop_file(struct replica *replica, file_id file, size_t most);

#endif
