/* Which content a peer holds, and how it gets the rest.
 *
 * A mirror holds all. A partial peer gets every record too, but holds the content only of the streams that
 * the view gives it, and a cache; the other writes reach it hollow. An edge holds only a cache.
 *
 * No synced byte is ever lost to this, since
 * - a keeper takes no hollow write of its stream, and a peer becomes a keeper only when it lacks nothing;
 * - a peer evicts only what is stable, and of a file that has moved to another stream only once that
 *   stream's root vouches that all its keepers have it. */
#ifndef COPSE_CORE_CACHE_HOLDING_H
#define COPSE_CORE_CACHE_HOLDING_H

#include "core/cache/fetch.h"

struct holding {
	struct env *env;
	struct replica *replica;
	struct missing *missing;
	struct pins *pins;
	struct cache *cache;
	struct fetches *fetches;
};

/* Make a write hollow if this peer does not want its data, or give a hollow one the data of this peer's `own`
 * change. */
void holding_prepare(struct holding *holding, const struct stream *stream, struct record *record,
		     const struct change *own);
void holding_note_record(struct holding *holding, struct stream *stream, const struct record *record);
/* The name has been given to a file. */
void holding_note_name(struct holding *holding, file_id directory, struct slice name);

void holding_note_saved(struct holding *holding, const struct inode *inode);
void holding_note_dropped(struct holding *holding, const struct inode *inode);
/* This peer has begun or ceased to hold the stream whole. */
void holding_note_whole(struct holding *holding, const struct stream *stream);

#endif
