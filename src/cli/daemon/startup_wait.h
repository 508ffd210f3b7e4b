/* The wait between a peer's start and its mount, and what the user is told of it. */
#ifndef COPSE_CLI_DAEMON_STARTUP_WAIT_H
#define COPSE_CLI_DAEMON_STARTUP_WAIT_H

#include "cli/daemon/loop.h"
#include "cli/daemon/service_manager.h"

/* Run the loop until the peer has settled. A new peer waits for as long as it makes progress, and fails
 * otherwise; a `was_member` one waits briefly, and is fit to mount regardless, unless its store is refilling.
 */
bool startup_wait(struct loop *loop, const char *store, bool was_member,
		  const struct service_manager *manager);

/* Whether the daemon can go on. If not, it complains. */
bool check_can_continue(struct loop *loop, const char *store);

#endif
