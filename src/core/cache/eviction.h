/* Evicting content from the cache. It gives up only bytes that are stable and that the keepers have. */
#ifndef COPSE_CORE_CACHE_EVICTION_H
#define COPSE_CORE_CACHE_EVICTION_H

#include "copse/core/replica/replica.h"

struct peer;

/* Evict the file now, if that is safe. */
void cache_discard(struct peer *peer, struct inode *inode);
void cache_run(struct peer *peer);

#endif
