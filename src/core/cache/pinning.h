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

void pinning_run(struct pinning *pinning);
/* Some content of the file cannot be had for now. */
void pinning_note_failure(struct pinning *pinning, file_id file);

void pinning_start(struct pinning *pinning, file_id file, bool undo, struct call *call);

#endif
