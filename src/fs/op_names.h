/* Looking up, making, moving and removing names. */
#ifndef COPSE_FS_OP_NAMES_H
#define COPSE_FS_OP_NAMES_H

#include "fs/operations.h"

void op_names_install(struct fuse_lowlevel_ops *table);

/* Have `change.name` made in the request's directory, with `change.mode` less the umask or a default ACL. */
void op_names_create(struct fs_request *request, request_step *next);
/* The inode that the request gave a name. If this returns false it has answered. */
bool op_names_stat_new(struct fs_request *request, file_id file, struct inode *inode);

#endif
