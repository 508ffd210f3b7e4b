/* The cache of a partial peer or an edge: which files are in it, and in which order they are to be evicted.
 */
#ifndef COPSE_CORE_CACHE_CACHE_H
#define COPSE_CORE_CACHE_CACHE_H

#include "core/cache/range_fetch.h"
#include "core/util/eviction_queue.h"

struct peer;

struct cache {
	struct eviction_queue queue; /* By file. */
	uint64_t size;               /* As asked for. */
	struct sequential_read sequential[SEQUENTIAL_READS];
	file_id victim;
	uint64_t victim_at;
	uint32_t spared_count;
	file_id *spared; /* They could not be evicted, and are tried again when it is due. */
	usec spared_due;
	stream_id scan_stream; /* Of a pass over TAG_CACHED, or 0. */
	file_id scan_from;
};

/* Free bytes on its disk, counting what the cache would give up. */
uint64_t cache_room(const struct peer *peer);
/* Whether the file is held for a pin or for its density, and so outside the cache. */
bool retention_covers(struct peer *peer, const struct inode *inode);
/* Whether this peer holds some of a file of a stream that it does not hold whole, and wants its writes. */
bool cache_follows(struct peer *peer, const struct inode *inode);
/* Put the file on the shelf or take it off, as it is now. With `wanted` even if it has no content yet. */
void cache_note(struct peer *peer, const struct inode *inode, bool wanted);
/* Make it the last to be evicted. */
void cache_renew(struct peer *peer, const struct inode *inode);
void cache_forget(struct peer *peer, const struct inode *inode);
/* Look at every file that has content here again. */
void cache_rescan(struct peer *peer);
/* Whether this peer keeps its content: as its writer, or as one of the share that its density names. */
bool ephemeral_retained(struct peer *peer, const struct inode *inode);
/* A stream that is held whole has nothing for the shelf, and what it had there leaves as a victim. */
void cache_scan(struct peer *peer);

#endif
