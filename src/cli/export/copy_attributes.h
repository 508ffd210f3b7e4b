/* Gives an exported file the attributes that it has in the replica. */
#ifndef COPSE_CLI_EXPORT_COPY_ATTRIBUTES_H
#define COPSE_CLI_EXPORT_COPY_ATTRIBUTES_H

#include "copse/core/replica/replica.h"

#define ATTRIBUTE_TEXT_MAX (XATTR_NAME_BYTES_MAX + 16)

/* Set the owner, xattrs, ACLs, times and mode of `name` in `directory`, as many as can be set. No symbolic
 * link is followed. Returns 0, or the first error, with the name of what failed in `attribute`. */
int copy_attributes(struct replica *replica, const struct inode *inode, int directory, const char *name,
		    char attribute[ATTRIBUTE_TEXT_MAX]);

#endif
