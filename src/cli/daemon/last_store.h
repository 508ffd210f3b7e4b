/* Remembers which store a mount point was last mounted from. This is recorded twice, since either place may
 * be unwritable or hidden: in an xattr of the directory under the mount, and in a symbolic link in the user's
 * home. */
#ifndef COPSE_CLI_DAEMON_LAST_STORE_H
#define COPSE_CLI_DAEMON_LAST_STORE_H

#include "copse/core/util/base.h"

#include <limits.h>

struct last_store {
	char path[PATH_MAX];        /* Empty if none is recorded. */
	char absent_disk[PATH_MAX]; /* Where its file system was mounted, if nothing is mounted there now. */
	bool ambiguous; /* The two records differ, or another user could have made the only one. */
	char in_xattr[PATH_MAX], in_link[PATH_MAX]; /* The two records as they were read. */
};

/* The next three need resolved paths, and no mount of Copse on `point`. */
void last_store_read(const char *point, struct last_store *last);
/* Write both records. Returns whether at least one is now in place. */
bool last_store_record(const char *point, const char *store);
/* Put back the records that were read, after a mount has failed. */
void last_store_restore(const char *point, const struct last_store *last);

/* These return a path that the caller frees, or NULL. */
char *default_store(const char *point); /* NULL if the user has no home. */
char *fstab_store(const char *point);
/* The store that copse@.service would mount there, if it exists. */
char *systemd_unit_store(const char *point);

#endif
