/* The cache of a partial peer or an edge: which files are in it, and in which order they are to be evicted.
 */
#ifndef COPSE_CORE_CACHE_CACHE_H
#define COPSE_CORE_CACHE_CACHE_H

#include "core/cache/pins.h"
#include "core/ephemeral/recreation.h"
#include "core/util/eviction_queue.h"

struct cache {
	struct env *env;
	struct replica *replica;
	struct streams *streams;
	struct recreation *recreation;
	struct pins *pins;

	struct eviction_queue queue; /* By file. */
	uint64_t size;               /* As asked for. */
	stream_id scan_stream;       /* Of a pass over TAG_CACHED, or 0. */
	file_id scan_from;
};

/* Free bytes on its disk, counting what the cache would give up. */
uint64_t cache_room(const struct cache *cache);
/* Whether the file is held for a pin or for its density, and so outside the cache. */
bool cache_retains(struct cache *cache, const struct inode *inode);
/* Whether this peer holds some of a file of a stream that it does not hold whole, and wants its writes. */
bool cache_follows(struct cache *cache, const struct inode *inode);
/* Put the file on the shelf or take it off, as it is now. With `wanted` even if it has no content yet. */
void cache_update_file(struct cache *cache, const struct inode *inode, bool wanted);
/* Make it the last to be evicted. */
void cache_move_to_back(struct cache *cache, const struct inode *inode);
void cache_remove_file(struct cache *cache, const struct inode *inode);
/* Look at every file that has content here again. */
void cache_rescan(struct cache *cache);
/* Whether this peer keeps its content: as its writer, or as one of the share that its density names. */
bool cache_retains_ephemeral(struct cache *cache, const struct inode *inode);
/* A stream that is held whole has nothing for the shelf, and what it had there leaves as a victim. */
void cache_scan(struct cache *cache);

/* A `size` of 0 stands for the default. */
void cache_open(struct cache *cache, uint64_t size);
void cache_close(struct cache *cache);

#endif
