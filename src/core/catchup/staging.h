/* The pieces of a catch-up wait on the disk until all have come, and are then switched into the replica. */
#ifndef COPSE_CORE_CATCHUP_STAGING_H
#define COPSE_CORE_CATCHUP_STAGING_H

#include "copse/core/util/base.h"

struct peer;

struct orphan_scan {
	file_id from;
	bool again; /* This pass has taken names from files that it may have passed. */
};

/* Put the catch-up's next piece on the disk. -EPROTO if it is malformed. */
int staging_add(struct peer *peer, struct slice piece);
/* Apply, or only discard, the first staged cell. False if there is none. */
bool staging_take(struct peer *peer, bool apply);
/* Go on emptying the directories that have no name. The supplier says nothing of one that it has
 * dropped, so this replica may still list its last entries. False when there is nothing left to do. */
bool staging_empty_orphans(struct peer *peer, struct orphan_scan *orphan_scan);

#endif
