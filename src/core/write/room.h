/* Whether a root has room for a change. A change for which it has none waits, and does not fail, while the
 * volume has room elsewhere: the root is then about to hand the stream over, to replace a shadow, or to move
 * files away. These functions return 0, -ENOSPC or ORDER_SLOWED. */
#ifndef COPSE_CORE_WRITE_ROOM_H
#define COPSE_CORE_WRITE_ROOM_H

#include "core/write/rules.h"

int room_for_content(struct rules *rules, struct stream *stream, uint64_t bytes);
/* Names and attributes may take a part of the margin, so a directory whose root is full still takes new
 * files. */
int room_for_names(struct rules *rules, struct stream *stream, uint64_t bytes);
/* For fallocate(2). Nothing is set aside, so this only refuses what cannot fit. */
int room_for_allocation(struct rules *rules, struct stream *stream, const struct inode *file,
			uint64_t length);
/* For any change while the disk is busy. */
int room_while_busy(struct rules *rules, struct stream *stream);

#endif
