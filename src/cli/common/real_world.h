/* The real world that the daemon lends to the core: this machine's clocks, dice, links and log. */
#ifndef COPSE_CLI_COMMON_REAL_WORLD_H
#define COPSE_CLI_COMMON_REAL_WORLD_H

#include "cli/common/logging.h"

struct real_world {
	struct world world;
	struct logger log;
	struct store *store; /* Set before the core runs. */
	struct mesh *mesh;   /* While it is NULL, there are no links. */
};

void real_world_init(struct real_world *real_world);

#endif
