/* The cache of a partial peer, an edge or a mirror that is full: which files are in it, and in which order
 * they are to be evicted. A file is outside the cache if this peer holds its stream whole, or retains it: for
 * a pin, as an ephemeral file, or ahead of a move. */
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
	/* The file has no content here any more. */
	void (*emptied)(struct cache *cache, file_id file);

	struct eviction_queue queue; /* Its keys are file ids. */
	uint64_t size;               /* Bytes, as configured. The queue's capacity may be less. */
	stream_id scan_stream;       /* The stream that a scan of TAG_CACHED has got to, or 0 for no scan. */
	file_id scan_from;
	bool scan_whole; /* That scan takes in the streams that this peer holds whole. */
	bool uses_maintainers;
	struct id_map maintained; /* The files that this peer holds for fleet/density.h. */
	struct id_map arriving;   /* The files of arrivals.h. */
};

/* A `size` of 0 stands for the default. */
void cache_open(struct cache *cache, uint64_t size, enum eviction_policy policy);
void cache_close(struct cache *cache);

/* Put the file in the eviction queue or take it out, as its present state calls for. With `wanted` it goes in
 * even if it has no content here yet. */
void cache_update_file(struct cache *cache, const struct inode *inode, bool wanted);
/* The same, for a file whose content has just been fetched. Under FIFO it becomes the last to be evicted. */
void cache_move_to_back(struct cache *cache, const struct inode *inode);
/* The file has no content here any more. */
void cache_remove_file(struct cache *cache, const struct inode *inode);

/* Start a scan that calls cache_update_file() for every file that has content here, outside the streams that
 * this peer holds whole. */
void cache_rescan(struct cache *cache);
/* The same with those streams, for when it has begun to hold one. */
void cache_rescan_all(struct cache *cache);
/* Go on with that scan. */
void cache_scan(struct cache *cache);

/* Whether this peer holds the file outside the cache, though not with its stream. */
bool cache_retains(struct cache *cache, const struct inode *inode);
/* Whether this peer wants the data of the file's writes though it does not hold the stream whole. That is so
 * for a file that it caches or retains. */
bool cache_follows(struct cache *cache, const struct inode *inode);
/* Set whether `maintained` says which ephemeral files of other writers this peer retains. */
void cache_use_maintainers(struct cache *cache, bool uses);
/* Free bytes on this peer's disk, counting what the cache would give up. */
uint64_t cache_room(const struct cache *cache);

#endif
