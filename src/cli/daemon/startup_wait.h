/* Waits, between a peer's start and its mount, for the peer to catch up, and tells the user how that goes. */
#ifndef COPSE_CLI_DAEMON_STARTUP_WAIT_H
#define COPSE_CLI_DAEMON_STARTUP_WAIT_H

#include "cli/daemon/loop.h"
#include "cli/daemon/service_manager.h"

/* Run the loop until the peer is up and has caught up (WAIT_SETTLED), and return whether to mount. A new
 * peer, or one whose store is refilling, waits for as long as it makes progress, and fails otherwise. Any
 * other that `was_member` waits briefly, and mounts even if it has not caught up. */
bool startup_wait(struct loop *loop, const char *store, bool was_member,
		  const struct service_manager *manager);

/* Complains and returns false if the store has failed, or if another daemon runs with this peer's key. */
bool check_can_continue(struct loop *loop, const char *store);

#endif
