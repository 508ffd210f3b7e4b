/* Counts small overwrites, to find the files that they have scattered over the log. */
#ifndef COPSE_CORE_REPLICA_FRAGMENTATION_H
#define COPSE_CORE_REPLICA_FRAGMENTATION_H

#include "copse/core/replica/replica.h"

#define FRAGMENTED_MAX 16 /* Files that are watched: those overwritten most since this start. */

struct fragmented_file {
	file_id file;
	uint64_t overwritten; /* Bytes, since a pass over it last began. */
	bool touched;         /* Since the last look. */
	bool passing;
	uint64_t at; /* Where the pass goes on. */
};

struct fragmentation {
	struct fragmented_file files[FRAGMENTED_MAX];
	usec look_due;
};

#define OVERWRITTEN_LEAST (4 * MIB)

/* A write is about to be applied to the file. */
void fragmentation_note(struct fragmentation *fragmentation, const struct inode *inode, uint64_t offset,
			size_t size);

#endif
