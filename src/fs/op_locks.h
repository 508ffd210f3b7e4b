/* The FUSE operations behind flock and fcntl locks. */
#ifndef COPSE_FS_OP_LOCKS_H
#define COPSE_FS_OP_LOCKS_H

#include "fs/operations.h"

void op_locks_install(struct fuse_lowlevel_ops *table);

/* Free the fcntl locks of `change.lock.owner`, as any close does, and reply with `result`. */
void op_locks_close(struct fs_request *request, int result);
/* Free the locks that end with this handle. Call it just before the handle closes. */
void op_locks_release(struct mount *mount, const struct handle *handle);

#endif
