/* The FUSE operations that look up, make, move and remove names. */
#ifndef COPSE_FS_OP_NAMES_H
#define COPSE_FS_OP_NAMES_H

#include "fs/operations.h"

void op_names_install(struct fuse_lowlevel_ops *table);

/* Create `change.name` in the request's directory. Its mode is `change.mode`, limited by the umask or by a
 * default ACL. */
void op_names_create(struct fs_request *request, request_step *next);
/* Read the inode that the request gave a name. If this returns false it has replied. */
bool op_names_stat_new(struct fs_request *request, file_id file, struct inode *inode);

#endif
