/* `copse scrub`: reading all content that this peer is to hold, and fetching anew what is damaged. */
#ifndef COPSE_CORE_SCRUB_SCRUB_H
#define COPSE_CORE_SCRUB_SCRUB_H

#include "copse/core/scrub/scrub_call.h"
#include "core/cache/fetch.h"

struct scrubber {
	struct env *env;
	struct replica *replica;
	struct calls *calls;
	struct streams *streams;
	struct cache *cache;
	struct fetches *fetches;
};

/* See peer_scrub(). */
void scrub_start(struct scrubber *scrubber, struct scrub *scrub);

#endif
