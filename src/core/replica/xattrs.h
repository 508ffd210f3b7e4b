/* A file's extended attributes. On an edge, a value may be missing until it is fetched. */
#ifndef COPSE_CORE_REPLICA_XATTRS_H
#define COPSE_CORE_REPLICA_XATTRS_H

#include "core/replica/replica_state.h"

/* Set or remove an xattr. A change with an empty name does nothing. */
void xattr_change(struct replica *replica, struct inode *inode, const struct xattr_change *change);
/* Remove all of the file's xattrs. */
void xattr_clear(struct replica *replica, struct inode *inode);

/* On an edge, note an xattr whose value must be fetched. */
void xattr_put_missing(struct replica *replica, struct inode *inode, struct slice name);
/* The first xattr of the file whose value must be fetched. */
bool xattr_first_missing(struct replica *replica, file_id file, struct slice *name);
/* Whether calls that cannot wait for a fetch read this xattr, so that an edge must always have its value. */
bool xattr_essential(struct slice name);

#endif
