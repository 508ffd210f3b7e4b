/* Compaction: the content that is still used is copied out of a segment that is mostly unused, and the
 * segment is dropped. Each peer does this by itself, with no record. */
#ifndef COPSE_CORE_GC_COMPACT_H
#define COPSE_CORE_GC_COMPACT_H

#include <stdbool.h>
#include <stdint.h>

struct peer;

void compact_run(struct peer *peer);

#endif
