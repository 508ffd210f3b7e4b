/* Applying a whole batch of updates to an edge's replica. */
#ifndef COPSE_CORE_EDGE_APPLY_UPDATES_H
#define COPSE_CORE_EDGE_APPLY_UPDATES_H

#include "core/cache/holding.h"
#include "core/edge/queries.h"
#include "core/gc/reclaim.h"
#include "core/hosting/hosting.h"

struct update_applier {
	struct env *env;
	struct replica *replica;
	struct session *session;
	struct streams *streams;
	struct requests *requests;
	struct recreation *recreation;
	struct missing *missing;
	struct pins *pins;
	struct cache *cache;
	struct fetches *fetches;
	struct holding *holding;
	struct reclaim *reclaim;
	struct subscription *subscription;
	struct queries *queries;
	struct hosting *hosting;

	/* The positions of this peer's own records in the batch that is being applied. */
	struct vector touched;
};

/* Apply the batch whose parts the subscription has received. It changes nothing if it fails: with -EPROTO if
 * the batch is malformed, or -EAGAIN if it is ahead of the view. */
int updates_apply(struct update_applier *applier);

#endif
