/* The FUSE operations on extended attributes: the user's, ACLs, policies and the status attributes. */
#ifndef COPSE_FS_OP_XATTRS_H
#define COPSE_FS_OP_XATTRS_H

#include "fs/operations.h"

void op_xattrs_install(struct fuse_lowlevel_ops *table);

#endif
