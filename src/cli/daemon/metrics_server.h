/* The HTTP server behind --metrics. It shares the daemon's thread, so whatever clients do, it takes only
 * a little of its time, memory and descriptors. */
#ifndef COPSE_CLI_DAEMON_METRICS_SERVER_H
#define COPSE_CLI_DAEMON_METRICS_SERVER_H

#include "cli/daemon/loop.h"

struct metrics_server;

/* Serve on a listening socket, which stays the caller's. The loop has its parts attached. */
struct metrics_server *metrics_server_open(struct loop *loop, int listener);
/* The loop must not turn afterwards. NULL is harmless. */
void metrics_server_close(struct metrics_server *server);

#endif
