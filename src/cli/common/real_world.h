/* The `struct world` that the core gets outside the simulator: this machine's clocks, random numbers, links,
 * log and rescued files. */
#ifndef COPSE_CLI_COMMON_REAL_WORLD_H
#define COPSE_CLI_COMMON_REAL_WORLD_H

#include "cli/common/logging.h"
#include "copse/net/identity.h"

struct real_world {
	struct world world;
	struct logger log;
	struct store *store;             /* Set before the core runs. */
	const struct identity *identity; /* Likewise. */
	struct mesh *mesh;               /* While it is NULL, there are no links. */
};

void real_world_init(struct real_world *real_world);

#endif
