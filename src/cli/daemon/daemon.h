/* The daemon: it connects a store, a peer, links, a mount and a control socket, and shuts them down again. */
#ifndef COPSE_CLI_DAEMON_DAEMON_H
#define COPSE_CLI_DAEMON_DAEMON_H

#include "cli/daemon/mount_paths.h"
#include "cli/daemon/options.h"

/* Run until unmounted or told to stop. `parent` is the socket from detach_begin(), or -1 in the foreground.
 * On return, complaints are no longer redirected to the log. */
bool daemon_run(struct mount_paths *paths, struct mount_options *options, int parent);

#endif
