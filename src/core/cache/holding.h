/* Which content a peer holds, and how it gets the rest.
 *
 * A mirror holds all. A partial peer gets every record too, but holds the content only of the streams that
 * the view gives it, and a cache; the other writes reach it hollow. An edge holds only a cache.
 *
 *   holding.c  decides what to hold, as inodes change and records come
 *   fetch.c    gets chunks of content from other peers, and gives them
 *   range_fetch.c  the calls that wait for such chunks
 *   fill.c     fetches all that must be held: whole streams, and what is pinned
 *   cache.c    evicts the rest, once that is safe
 *   follow.c   tells the tree which files' writes are wanted with their data
 *   pins.c      keeps the pins
 *   scrub.c    reads everything, and has what is damaged fetched anew
 *
 * No synced byte is ever lost to this, since
 * - a keeper takes no hollow write of its stream, and a peer becomes a keeper only when it lacks nothing;
 * - a peer evicts only what is stable, and of a file that has moved to another stream only once that
 *   stream's root vouches that all its keepers have it. */
#ifndef COPSE_CORE_CACHE_HOLDING_H
#define COPSE_CORE_CACHE_HOLDING_H

#include "core/runtime/calls.h"
#include "core/util/eviction_queue.h"
#include "core/util/id_map.h"

struct child;
struct stream;

#define ROOM_RESERVED (128 * MIB) /* For the store's index, and for the records that remove files. */

void holding_open(struct peer *peer, uint64_t cache_size);
void holding_close(struct peer *peer);
void holding_follow_view(struct peer *peer, struct stream *stream);
/* Whether it lacks nothing of the stream, and is to keep it so. */
bool stream_has_all_content(const struct stream *stream);
/* Free bytes on its disk, counting what the cache would give up. */
uint64_t cache_room(const struct peer *peer);
/* Whether the file is held for a pin or for its density, and so outside the cache. */
bool retention_covers(struct peer *peer, const struct inode *inode);
/* Whether this peer holds some of a file of a stream that it does not hold whole, and wants its writes. */
bool cache_follows(struct peer *peer, const struct inode *inode);
/* Make a write hollow if this peer does not want its data, or give a hollow one that of its `caller`. */
void holding_prepare(struct peer *peer, const struct stream *stream, struct record *record,
		     const struct pending *caller);
void holding_note_record(struct peer *peer, struct stream *stream, const struct record *record);
/* The name has been given to a file. */
void holding_note_name(struct peer *peer, file_id directory, struct slice name);

enum fetch_flag {
	FETCH_VERIFY = 1,     /* What cannot be read counts as missing. */
	FETCH_BACKGROUND = 2, /* No program waits for it. */
};

struct fetches {
	TAILQ_HEAD(, chunk_search) searches;
	uint32_t count;
	usec answered; /* When a source last brought something. */
};

void fetch_close(struct peer *peer);
void fetch_run(struct peer *peer);
void fetch_tick(struct peer *peer);
int fetch_receive(struct peer *peer, peer_id from, const struct message *message);
/* Look for a chunk, unless that is under way or too much else is. Returns how it has lately failed. */
enum fetch_miss fetch_chunk(struct peer *peer, file_id file, uint64_t chunk, uint32_t flags);
/* The same for all that a range lacks, with no word of how it ends. */
void fetch_prefetch(struct peer *peer, file_id file, uint64_t offset, uint64_t size, uint32_t flags);
/* Whether the extent is in a chunk that is being looked for, or that another peer waits for. */
bool fetch_needs(const struct peer *peer, file_id file, const struct extent *extent);

/* A file that is being read in order. */
struct sequential_read {
	file_id file;
	uint64_t missed, end; /* The last read that missed, and how far was fetched for it. */
	uint64_t ahead;
};

#define SEQUENTIAL_READS 16

/* As peer_fetch(). With FETCH_BACKGROUND it goes on past what is lost, and then ends in -ENODATA. */
void range_fetch_start(struct peer *peer, file_id file, uint64_t offset, uint64_t size, uint32_t flags,
		       struct call *call);
/* Whether a call waits for a part of this extent's chunks. */
bool range_fetch_awaits(const struct peer *peer, file_id file, const struct extent *extent);

/* Lists under TAG_LACKING, besides one for each stream. */
enum missing_list { LIST_RETAINED = 0, LIST_LOST = STREAMS_MAX + 1 };

/* A pass over one such list. */
struct list_pass {
	bool waiting;   /* The list may not be empty. */
	bool failed;    /* In this pass, so the next comes after a pause. */
	bool overtaken; /* A file has been listed that it has passed. */
	file_id from;
	usec due;
};

#define FILL_JOBS 32

struct fill_job {
	struct call call;
	struct peer *peer;
	uint32_t list;
	file_id file; /* 0 if it is free. */
	uint64_t at;
	int result;
	bool lost;
};

struct filling {
	struct list_pass retained, lost;
	struct fill_job jobs[FILL_JOBS];
	uint64_t files, bytes; /* Fetched for pins since the start. */
};

void missing_add(struct peer *peer, uint32_t list, file_id file);
void fill_run(struct peer *peer);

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

/* Put the file on the shelf or take it off, as it is now. With `wanted` even if it has no content yet. */
void cache_note(struct peer *peer, const struct inode *inode, bool wanted);
/* Make it the last to be evicted. */
void cache_renew(struct peer *peer, const struct inode *inode);
void cache_forget(struct peer *peer, const struct inode *inode);
/* Look at every file that has content here again. */
void cache_rescan(struct peer *peer);
/* Evict the file now, if that is safe. */
void cache_discard(struct peer *peer, struct inode *inode);
void cache_run(struct peer *peer);
int confirmation_receive(struct stream *stream, peer_id from, struct slice bytes);

/* Count anew who follows the file here and below. */
void follow_review(struct peer *peer, struct stream *stream, file_id file);
int follow_receive(struct peer *peer, struct stream *stream, peer_id from, const struct message *message);
void follow_run(struct peer *peer, struct stream *stream);
/* A child has gone, whose these were. */
void follow_forget(struct peer *peer, struct stream *stream, struct id_map *follows);
/* Tell a new parent everything. */
void follow_restate(struct peer *peer, struct stream *stream);

struct pins {
	bool any;
	bool need_review; /* Directories have moved, so what is pinned may have changed. */
	usec due;
};

bool pins_cover(struct peer *peer, file_id file);
void pins_open(struct peer *peer);
void pins_run(struct peer *peer);

/* A pin also stays with its name, since editors save by making a new file. This looks who has that name now.
 */
void pins_review_name(struct peer *peer, file_id directory, struct slice name);
void pins_review_names(struct peer *peer);
/* Some content of the file cannot be had for now. */
void pins_note_failure(struct peer *peer, file_id file);
void pins_drop(struct peer *peer, file_id file);

#endif
