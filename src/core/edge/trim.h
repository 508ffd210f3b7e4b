/* An edge forgets files: those that it does not need, and those of streams that a recovery has undone. */
#ifndef COPSE_CORE_EDGE_TRIM_H
#define COPSE_CORE_EDGE_TRIM_H

#include "core/cache/cache.h"
#include "core/edge/subscription.h"
#include "core/gc/reclaim.h"

struct trimmer {
	struct replica *replica;
	struct cache *cache;
	struct reclaim *reclaim;
	struct subscription *subscription;
};

/* Go on forgetting the files that nothing here needs, and with `drop_cached` also those that are merely in
 * the cache. Returns whether the pass is over. */
bool trim_run(struct trimmer *trimmer, bool drop_cached);
/* A recovery has undone all streams but the first `kept`. Mark their files, so that the next host serves them
 * afresh or says that they are gone. */
void trim_forget_streams(struct trimmer *trimmer, uint32_t kept);

#endif
