/* Which content a peer holds, and how it gets the rest.
 *
 * A mirror holds all. A partial peer gets every record too, but holds the content only of the streams that
 * the view gives it, and a cache; the other writes reach it as metadata only. An edge holds only a cache. A
 * mirror that is behind or full takes writes as metadata only too, and fetches their content when it can.
 *
 * No synced byte is ever lost to this, since
 * - a keeper takes no metadata-only write of its stream, and a peer becomes a keeper only when it lacks
 *   nothing;
 * - a peer evicts only what is stable, and of a file that has moved to another stream only once that stream's
 *   root confirms that all its keepers have it. */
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

/* Call before a record is applied. If it is a write that answers this peer's `own` change, it gets that
 * change's data. Any other write loses its data if this peer does not want it. `own` may be NULL. */
void holding_prepare(struct holding *holding, const struct stream *stream, struct record *record,
		     const struct change *own);

/* These update the cache, the pins and the lists of missing content after a record has been applied, and
 * after an inode has been saved or dropped. */
void holding_note_record(struct holding *holding, struct stream *stream, const struct record *record);
void holding_note_saved(struct holding *holding, const struct inode *inode);
void holding_note_dropped(struct holding *holding, const struct inode *inode);
/* The name may have been given to another file, which may change what the pins cover. */
void holding_note_name(struct holding *holding, file_id directory, struct slice name);
/* This peer has begun or ceased to hold the stream whole. */
void holding_note_whole(struct holding *holding, const struct stream *stream);

#endif
