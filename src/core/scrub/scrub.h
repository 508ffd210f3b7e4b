/* `copse scrub`: reading all content that this peer is to hold, fetching anew what is damaged, and then
 * comparing this replica with the others. */
#ifndef COPSE_CORE_SCRUB_SCRUB_H
#define COPSE_CORE_SCRUB_SCRUB_H

#include "core/cache/fetch.h"
#include "core/scrub/compare.h"

struct scrubber {
	struct env *env;
	struct replica *replica;
	struct calls *calls;
	struct streams *streams;
	struct cache *cache;
	struct fetches *fetches;
	struct comparer *comparer;
};

/* See peer_scrub(). */
void scrub_start(struct scrubber *scrubber, struct scrub *scrub);

#endif
