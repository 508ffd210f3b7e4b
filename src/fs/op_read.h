/* Reading what files and symbolic links hold, and finding holes. */
#ifndef COPSE_FS_OP_READ_H
#define COPSE_FS_OP_READ_H

#include "fs/operations.h"

void op_read_install(struct fuse_lowlevel_ops *table);

/* Read `size` bytes of `file` at `offset` into the scratch buffer, and return how many there are. If this
 * returns a negative number it has answered the request, or will try `again`. */
ssize_t op_read_load(struct fs_request *request, file_id file, request_step *again);

#endif
