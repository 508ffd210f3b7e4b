/* The HTTP server behind --metrics. It shares the daemon's thread, so whatever clients do, it takes only
 * a little of its time, memory and descriptors. */
#ifndef COPSE_CLI_DAEMON_METRICS_SERVER_H
#define COPSE_CLI_DAEMON_METRICS_SERVER_H

#include "cli/daemon/loop.h"

struct metrics_server;

/* Serve on a listening socket, which the caller still owns. Call loop_attach() first. */
struct metrics_server *metrics_server_open(struct loop *loop, int listener);
/* The loop must not run afterwards. `server` may be NULL. */
void metrics_server_close(struct metrics_server *server);

#endif
