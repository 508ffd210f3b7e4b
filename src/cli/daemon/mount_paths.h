/* Where a daemon is to run: its mount point and the path of its store. Checking changes nothing. */
#ifndef COPSE_CLI_DAEMON_MOUNT_PATHS_H
#define COPSE_CLI_DAEMON_MOUNT_PATHS_H

#include "cli/daemon/last_store.h"

#include <limits.h>

struct mount_paths {
	char point[PATH_MAX], store[PATH_MAX]; /* Resolved. */
	char existing[PATH_MAX]; /* The store's directory, or its nearest ancestor that exists. */
	bool already_mounted;    /* A mount of this store is there, which must be dead. */
	struct last_store last;
	bool recalled; /* The store was neither given nor the default, so it must not be made anew. */
	char hidden_name[NAME_MAX + 1]; /* A name in the bare mount point, or empty. */
};

/* `store` is NULL if none was given. Complains if a mount there could not work. */
bool mount_paths_check(struct mount_paths *paths, const char *directory, const char *store);
/* Complains if a volume must not be founded or joined here. */
bool mount_paths_check_new_store(const struct mount_paths *paths, bool joining);
/* Whether a daemon serves a mount of the store, as opposed to one that is starting or ending. */
bool mount_paths_store_served(const struct mount_paths *paths);
/* Clear away the dead mount, warn of stray files, and record the store. The caller holds the store. */
bool mount_paths_prepare(struct mount_paths *paths);
/* Remove a store that this process made, and the directories that were made for it. */
void mount_paths_remove_store(const struct mount_paths *paths);

#endif
