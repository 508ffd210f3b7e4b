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

#include "core/runtime/calls.h"
#include "core/stream/stream.h"

struct peer;

void holding_open(struct peer *peer, uint64_t cache_size);
void holding_close(struct peer *peer);
void holding_follow_view(struct peer *peer, struct stream *stream);
/* Make a write hollow if this peer does not want its data, or give a hollow one that of its `caller`. */
void holding_prepare(struct peer *peer, const struct stream *stream, struct record *record,
		     const struct pending *caller);
void holding_note_record(struct peer *peer, struct stream *stream, const struct record *record);
/* The name has been given to a file. */
void holding_note_name(struct peer *peer, file_id directory, struct slice name);

#endif
