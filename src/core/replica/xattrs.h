/* A file's extended attributes. On an edge, a value may be missing until it is fetched. */
#ifndef COPSE_CORE_REPLICA_XATTRS_H
#define COPSE_CORE_REPLICA_XATTRS_H

#include "core/replica/replica_state.h"

void xattr_change(struct replica *replica, struct inode *inode, const struct xattr_change *change);
/* On an edge, note an xattr whose value must be fetched. */
void xattr_put_missing(struct replica *replica, struct inode *inode, struct slice name);
bool xattr_first_missing(struct replica *replica, file_id file, struct slice *name);
/* Whether its value is read by calls that cannot wait for it, so that an edge must always have it. */
bool xattr_essential(struct slice name);
void xattr_clear(struct replica *replica, struct inode *inode);

#endif
