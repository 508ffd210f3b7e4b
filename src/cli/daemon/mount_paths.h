/* Chooses and checks a daemon's two paths: its mount point and its store. The checks change nothing. */
#ifndef COPSE_CLI_DAEMON_MOUNT_PATHS_H
#define COPSE_CLI_DAEMON_MOUNT_PATHS_H

#include "cli/daemon/last_store.h"

#include <limits.h>

struct mount_paths {
	char point[PATH_MAX], store[PATH_MAX]; /* Both are resolved. */
	char existing[PATH_MAX]; /* The store's directory, or its nearest ancestor that exists. */
	/* A mount of this store is on the mount point. It must be dead for the start to go on. */
	bool already_mounted;
	struct last_store last;
	/* The store's path is from a record or fstab and is not the default, so a missing store must not be
	 * made anew. */
	bool recalled;
	/* A name in the mount point that the mount would hide, or empty. */
	char hidden_name[NAME_MAX + 1];
};

/* `store` is NULL if none was given. Complains if a mount there could not work. */
bool mount_paths_check(struct mount_paths *paths, const char *directory, const char *store);
/* Complains if a volume must not be founded or joined here. */
bool mount_paths_check_new_store(const struct mount_paths *paths, bool joining);
/* Whether a daemon serves a mount of the store, as opposed to one that is starting or ending. */
bool mount_paths_store_served(const struct mount_paths *paths);
/* Remove any dead mount, warn of files that will be hidden, and record the store. The caller holds the
 * store's lock. */
bool mount_paths_prepare(struct mount_paths *paths);
/* Remove a store that this process made, and the directories that were made for it. */
void mount_paths_remove_store(const struct mount_paths *paths);

#endif
