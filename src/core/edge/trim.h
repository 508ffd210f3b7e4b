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

/* A recovery has undone all streams but the first `kept`. The next host lends their files afresh, or says
 * that they are gone. */
void trim_forget_streams(struct trimmer *trimmer, uint32_t kept);
/* Go on forgetting the files that nothing here needs, and with `drop_cached` also those that are merely in
 * the cache. Returns whether that is over. */
bool trim_run(struct trimmer *trimmer, bool drop_cached);

#endif
