/* Counts small overwrites, to find the files that they have scattered over the store's segments.
 * gc/defragment.c rewrites those files. */
#ifndef COPSE_CORE_REPLICA_FRAGMENTATION_H
#define COPSE_CORE_REPLICA_FRAGMENTATION_H

#include "copse/core/replica/replica.h"

#define FRAGMENTED_MAX 16 /* Files that are tracked: those most overwritten since this peer started. */
/* A file is not defragmented if it is smaller than this, or has had fewer bytes overwritten. */
#define OVERWRITTEN_LEAST (4 * MIB)

struct fragmented_file {
	file_id file;
	uint64_t overwritten; /* Bytes, since it was last defragmented. */
	bool touched;         /* It was overwritten since the last check. */
	bool defragmenting;   /* It is being defragmented. */
	uint64_t at;          /* The offset at which that goes on. */
};

struct fragmentation {
	struct fragmented_file files[FRAGMENTED_MAX];
	usec check_due; /* When to check the files next. */
};

/* Call before a write is applied to the file. If the file is not tracked yet, it takes the place of the least
 * overwritten one that is not being defragmented. */
void fragmentation_note(struct fragmentation *fragmentation, const struct inode *inode, uint64_t offset,
			size_t size);

#endif
