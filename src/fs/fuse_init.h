/* Answers the kernel's first request, which settles the features of the connection. libfuse would leave out
 * those that are newer than itself. */
#ifndef COPSE_FS_FUSE_INIT_H
#define COPSE_FS_FUSE_INIT_H

#include "copse/core/util/base.h"

/* Does nothing unless `request` is FUSE_INIT. libfuse must still be given it, and the kernel ignores its
 * second answer. Sets `direct_maps` to whether a direct_io handle can have a shared map. */
void fuse_init_reply(int device, struct slice request, bool *direct_maps);

#endif
