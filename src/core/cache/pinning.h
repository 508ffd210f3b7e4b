/* `copse pin`: setting or removing a pin, and waiting until what it covers has been fetched. */
#ifndef COPSE_CORE_CACHE_PINNING_H
#define COPSE_CORE_CACHE_PINNING_H

#include "core/cache/cache.h"

struct pinning {
	struct env *env;
	struct replica *replica;
	struct calls *calls;
	struct missing *missing;
	struct pins *pins;
	struct cache *cache;

	usec review_due;
};

/* If pins_request_review() has asked for it, work out anew what the pins cover. */
void pinning_run(struct pinning *pinning);
/* See peer_pin(). */
void pinning_start(struct pinning *pinning, file_id file, bool undo, struct call *call);
/* Some content of the file cannot be fetched for now. This fails the calls whose pins cover it. */
void pinning_note_failure(struct pinning *pinning, file_id file);

#endif
