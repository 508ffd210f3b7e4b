/* Replies to FUSE_INIT, the kernel's first request, which negotiates the features of the connection.
 * libfuse's own reply would leave out the features that are newer than libfuse. */
#ifndef COPSE_FS_FUSE_INIT_H
#define COPSE_FS_FUSE_INIT_H

#include "copse/core/util/base.h"

/* Does nothing unless `request` is FUSE_INIT. libfuse must still be given the request, and the kernel ignores
 * that second reply. Sets `direct_maps` to whether a direct_io handle can have a shared map. */
void fuse_init_reply(int device, struct slice request, bool *direct_maps);

#endif
