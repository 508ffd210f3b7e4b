/* The pieces of a catch-up wait on the disk until all have come, and are then switched into the replica. */
#ifndef COPSE_CORE_CATCHUP_STAGING_H
#define COPSE_CORE_CATCHUP_STAGING_H

#include "core/stream/stream.h"

/* The state of staging_empty_orphans(). */
struct orphan_scan {
	file_id from;
	/* This pass has removed names of files that it may have passed, so another must follow. */
	bool again;
};

struct staging {
	struct env *env;
	struct replica *replica;
	struct streams *streams;

	uint64_t pieces, files, bytes;
	/* For each stream, the latest write that came without its data. It is at least 1 if any file of the
	 * stream had such a write. */
	struct vector metadata_only;
	struct orphan_scan orphan_scan;
};

/* Put the catch-up's next piece on the disk. -EPROTO if it is malformed. */
int staging_add(struct staging *staging, struct slice piece);
/* Remove the first staged cell, and with `apply` apply its items. Returns false if there is none. */
bool staging_pop(struct staging *staging, bool apply);
/* Go on emptying the directories that have no name. The supplier says nothing of one that it has dropped, so
 * this replica may still list its last entries. Returns false when there is nothing left to do. */
bool staging_empty_orphans(struct staging *staging);
/* Forget the counts of the last catch-up. */
void staging_reset(struct staging *staging);

#endif
