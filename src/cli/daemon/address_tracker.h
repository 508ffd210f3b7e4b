/* Keeps peers able to find each other. It tracks this host's addresses, and saves in the store the mesh's
 * hints of where the others are. */
#ifndef COPSE_CLI_DAEMON_ADDRESS_TRACKER_H
#define COPSE_CLI_DAEMON_ADDRESS_TRACKER_H

#include "cli/common/logging.h"
#include "cli/daemon/loop.h"
#include "cli/daemon/options.h"

struct address_tracker;

/* Give the mesh the hints in the store at `path` and in the token, if there is one. `own` has this peer's
 * addresses, and is kept up to date. */
struct address_tracker *address_tracker_open(struct loop *loop, const char *path,
					     const struct mount_options *options, struct logger *log,
					     char own[ADDRESSES_MAX + 1]);
/* Save the hints, in the background, if they have changed. */
void address_tracker_save(struct address_tracker *tracker);
void address_tracker_close(struct address_tracker *tracker);

#endif
