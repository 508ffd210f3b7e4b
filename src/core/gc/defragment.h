/* Small overwrites scatter a file over the log, which makes it slow to read through. Once such a file is
 * left alone, its peer writes it anew in order. Each does so by itself, and no version changes. */
#ifndef COPSE_CORE_GC_DEFRAGMENT_H
#define COPSE_CORE_GC_DEFRAGMENT_H

#include "copse/core/replica/replica.h"

#define FRAGMENTED_MAX 16 /* Files that are watched: those overwritten most since this start. */

struct peer;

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

/* A write is about to be applied to the file. */
void fragmentation_note(struct fragmentation *gathering, const struct inode *inode, uint64_t offset,
			size_t size);
void defragment_run(struct peer *peer);

#endif
