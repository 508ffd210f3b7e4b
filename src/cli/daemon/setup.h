/* Prepares a peer's store for the daemon: it opens a member's store, or makes one and founds or joins a
 * volume. */
#ifndef COPSE_CLI_DAEMON_SETUP_H
#define COPSE_CLI_DAEMON_SETUP_H

#include "cli/daemon/loop.h"
#include "cli/daemon/mount_paths.h"
#include "cli/daemon/options.h"

/* The caller sets `paths` and `options`, and zeroes the rest. */
struct peer_setup {
	const struct mount_paths *paths;
	struct mount_options *options;

	struct store *store;
	struct identity *identity;
	bool was_member; /* The store was a member's before this start. */
	bool disposable; /* This start made the store, and no one else can know its key. */
	struct profile profile;
};

/* Open the store if there is one, recall its options, and check those given against it. Changes nothing. */
bool setup_check(struct peer_setup *setup);
/* Unless the store was a member's already, make it, and found or join a volume. */
bool setup_found_or_join(struct peer_setup *setup, struct loop *loop, struct world *world);
/* Close the store, and remove it if it is still disposable. False if it could not be made durable. */
bool setup_close(struct peer_setup *setup);

#endif
