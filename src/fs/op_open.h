/* The FUSE operations in the life of a handle: open, create, fsync and close, for files and directories. */
#ifndef COPSE_FS_OP_OPEN_H
#define COPSE_FS_OP_OPEN_H

#include "fs/operations.h"

void op_open_install(struct fuse_lowlevel_ops *table);

#endif
