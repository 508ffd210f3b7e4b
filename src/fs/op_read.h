/* The FUSE operations that read files and symbolic links, and that find holes. */
#ifndef COPSE_FS_OP_READ_H
#define COPSE_FS_OP_READ_H

#include "fs/operations.h"

void op_read_install(struct fuse_lowlevel_ops *table);

/* Read the request's `size` bytes of `file` at its `offset` into the scratch buffer, and return how many
 * there are. If this returns a negative number it has replied, or will try `again`. */
ssize_t op_read_load(struct fs_request *request, file_id file, request_step *again);

#endif
