/* Small overwrites scatter a file over the log, which makes it slow to read through. Once such a file is
 * idle, it is rewritten sequentially. Each peer does this by itself, and no version changes. */
#ifndef COPSE_CORE_GC_DEFRAGMENT_H
#define COPSE_CORE_GC_DEFRAGMENT_H

#include "core/gc/compact.h"

struct defragmenter {
	struct env *env;
	struct replica *replica;
	struct compaction *compaction;
};

/* Rewrite at most one region of one file. */
void defragment_run(struct defragmenter *defragmenter);

#endif
