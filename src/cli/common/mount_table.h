/* Copse's entries in the kernel's mount table. Nothing here waits for a daemon, so it all works on a
 * mount that is dead, frozen, or the caller's own. */
#ifndef COPSE_CLI_COMMON_MOUNT_TABLE_H
#define COPSE_CLI_COMMON_MOUNT_TABLE_H

#include "copse/core/util/base.h"

#include <limits.h>
#include <sys/types.h>

struct mount_entry {
	dev_t device;
	char point[PATH_MAX];
	char store[PATH_MAX];
};

/* Parse a line of /proc/self/mountinfo, modifying it in place. False unless it is a mount of Copse. */
bool mount_parse(char *line, struct mount_entry *mount);

/* Each of these finds the newest matching mount, and returns false if there is none. */
bool mount_at(const char *point, struct mount_entry *mount);
bool mount_of_store(const char *store, struct mount_entry *mount);
bool mount_of_device(dev_t device, struct mount_entry *mount);

/* Unmount, through fusermount3 for an ordinary user. -EBUSY if it is in use, unless `lazily`. */
int mount_remove(const char *point, bool lazily);

#endif
