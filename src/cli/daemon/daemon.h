/* The daemon: it wires a store, a peer, links, a mount and a control socket together, and takes them
 * apart again in order. */
#ifndef COPSE_CLI_DAEMON_DAEMON_H
#define COPSE_CLI_DAEMON_DAEMON_H

#include "cli/daemon/mount_paths.h"
#include "cli/daemon/options.h"

/* Run until unmounted or told to stop. `parent` is from detach_begin(), or -1 in the foreground.
 * Complaints that were diverted are printed again afterwards. */
bool daemon_run(struct mount_paths *paths, struct mount_options *options, int parent);

#endif
