/* Running totals of the files in each stream. They tell how much each peer has to hold, and which streams are
 * empty. A store that lacks them is counted once, in the background. */
#ifndef COPSE_CORE_REPLICA_USAGE_H
#define COPSE_CORE_REPLICA_USAGE_H

#include "core/replica/replica_state.h"

struct usage {
	uint64_t inodes; /* Orphans included. */
	uint64_t held;   /* Bytes of content that are here, that of orphans included. */
	/* The files that have a name, the bytes of their content, and how many of those are not here. */
	uint64_t files, bytes, missing;
};

struct usage_table {
	struct replica *replica;
	/* The totals are kept on the disk. Until then an older release may use the store, and would not
	 * update them. */
	bool stored;
	file_id counted; /* The files up to this one are in the totals; UINT64_MAX once all are. */
	uint32_t count;
	struct usage *streams; /* That of stream n is at n - 1. */
	struct usage total;
};

void usage_open(struct usage_table *table);
void usage_close(struct usage_table *table);
/* From now on, keep the totals on the disk. */
void usage_store(struct usage_table *table);
/* Count some more files. Returns whether any are left. */
bool usage_count_more(struct usage_table *table);
/* Whether all files are counted. That is never so on an edge, which knows only some. */
bool usage_known(const struct usage_table *table);
struct usage usage_of(const struct usage_table *table, stream_id stream);

/* Call these just before an inode is saved, and after one has been dropped. */
void usage_note_saving(struct usage_table *table, const struct inode *inode);
void usage_note_dropped(struct usage_table *table, const struct inode *inode);

#endif
