/* The FUSE operations that list a directory. An offset is an entry's cookie, raised to make room for "." and
 * "..". */
#ifndef COPSE_FS_OP_READDIR_H
#define COPSE_FS_OP_READDIR_H

#include "fs/operations.h"

void op_readdir_install(struct fuse_lowlevel_ops *table);

#endif
