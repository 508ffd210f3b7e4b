/* The files with content of which no peer had a good copy when this one last searched. Health counts them,
 * and they are searched for again now and then. */
#ifndef COPSE_CORE_CACHE_LOST_H
#define COPSE_CORE_CACHE_LOST_H

#include "core/cache/fetch.h"

struct lost_files {
	struct env *env;
	struct replica *replica;
	struct fetches *fetches;

	usec check_due;
	uint32_t checks;
};

/* Forget the files that have been removed, overwritten or repaired, and search for the others. */
void lost_files_tick(struct lost_files *lost);

#endif
