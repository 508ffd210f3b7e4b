/* The real world that the daemon lends to the core: this machine's clocks, dice, links and log. */
#ifndef COPSE_CLI_DAEMON_MACHINE_H
#define COPSE_CLI_DAEMON_MACHINE_H

#include "cli/daemon/logbook.h"

struct machine {
	struct world world;
	struct logbook log;
	struct store *store; /* Set before the core runs. */
	struct mesh *mesh;   /* While it is NULL, there are no links. */
};

void machine_init(struct machine *machine);
usec boot_clock(void);

#endif
