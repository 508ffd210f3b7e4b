/* The address space into which LMDB maps the index. It takes no memory, but `ulimit -v` counts it. */
#ifndef COPSE_STORE_MAPPING_H
#define COPSE_STORE_MAPPING_H

#include "store/wakeup.h"

#include <stddef.h>

/* Choose the size of the map for an index of `used` bytes. The map cannot grow while it has readers, so it
 * is as large as the process can afford. -ENOMEM if that leaves the index no room to grow. */
int mapping_choose_size(uint64_t used, size_t *size, struct wakeup *wakeup);
/* Fail the store because the index has filled its map. */
int mapping_fail_full(size_t size, struct wakeup *wakeup);
/* Whether an LMDB header in this file claims pages beyond the file's end. LMDB maps all that is claimed, so
 * this tells damage from a lack of memory when it fails with ENOMEM. */
bool mapping_exceeds_file(const char *file);

#endif
