/* Reading whose store a disk holds. */
#ifndef COPSE_CORE_PEER_FORMAT_H
#define COPSE_CORE_PEER_FORMAT_H

#include "copse/core/model/view.h"
#include "copse/core/platform/disk.h"

/* As peer_inspect(), for a peer whose newest feature level is `level`. */
int format_inspect(struct disk *disk, uint32_t level, peer_id *self, struct view **view);

#endif
