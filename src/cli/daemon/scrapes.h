/* The HTTP server behind --metrics. It shares the daemon's thread, so whatever clients do, it takes only
 * a little of its time, memory and descriptors. */
#ifndef COPSE_CLI_DAEMON_SCRAPES_H
#define COPSE_CLI_DAEMON_SCRAPES_H

#include "cli/daemon/loop.h"

struct scrapes;

/* Serve on a listening socket, which stays the caller's. The loop has its parts attached. */
struct scrapes *scrapes_open(struct loop *loop, int listener);
/* The loop must not turn afterwards. NULL is harmless. */
void scrapes_close(struct scrapes *scrapes);

#endif
