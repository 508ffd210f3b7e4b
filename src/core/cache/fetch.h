/* Fetching chunks of content from other peers. A peer that lacks a chunk asks its parent in the file's tree,
 * which gets it the same way if need be and caches it on the way back. So many readers of one file load each
 * other, and not its root. Failing that it asks the keepers, and then every other peer. An answer names the
 * record of each byte, so it cannot be taken for another state of the file.
 *
 * From level 2 on, a request's `part` is one more than the offset in the chunk at which to start, and an
 * answer that ends early has the `part` with which to ask for the rest. */
#ifndef COPSE_CORE_CACHE_FETCH_H
#define COPSE_CORE_CACHE_FETCH_H

#include "core/cache/cache.h"
#include "core/hosting/hosting.h"
#include "core/replica/content.h"

#include <bsd/sys/queue.h>

enum fetch_flag {
	FETCH_VERIFY = 1,     /* Content that cannot be read counts as missing. */
	FETCH_BACKGROUND = 2, /* No program waits for it. */
	FETCH_AHEAD = 4,      /* None waits yet. It is read ahead, or passes through to another peer. */
};

/* A chunk that a sharing edge lacks. */
struct wanted_chunk {
	file_id file;
	uint64_t chunk;
	usec since, awaited_since; /* The second is 0 unless a program waits for it. */
};

struct fetches {
	struct env *env;
	struct replica *replica;
	struct contacts *contacts;
	struct routes *routes;
	struct streams *streams;
	struct hosting *hosting;
	const struct content_source *source;
	struct cache *cache;
	/* Get the chunk from other edges. It is called again and again until the chunk is here. Returns false
	 * if the chunk is to be fetched from `source` instead. */
	bool (*share)(struct fetches *fetches, const struct wanted_chunk *wanted);

	TAILQ_HEAD(, chunk_search) searches;
	uint32_t count;
	usec answered_at; /* When a source last brought something. */
	/* Of content that has been fetched since the start, and sent on request. */
	uint64_t bytes, served_bytes;
	/* Searches that no program waits for are limited to what the link brings in a short time, so that one
	 * which a program does wait for is not stuck behind them. */
	uint32_t background_count, background_max;
	usec background_lowered_at;
	/* By file: one more than a chunk of which no peer has a good copy. lost.h keeps this up to date. */
	struct id_map lost;
	uint64_t repairs; /* How often damaged content has been replaced since the start. */
};

void fetch_open(struct fetches *fetches);
void fetch_close(struct fetches *fetches);
/* Take a step in each search in which something has happened. */
void fetch_run(struct fetches *fetches);
/* Give up on the sources that are silent or out of reach. */
void fetch_tick(struct fetches *fetches);
/* Handle a MESSAGE_FETCH or a MESSAGE_FETCHED. -EPROTO if it is malformed. */
int fetch_receive(struct fetches *fetches, peer_id from, const struct message *message);

/* Start a search for a chunk, unless one is under way or there are too many. Returns how the search has
 * failed, if it has done so lately. `flags` are of enum fetch_flag. */
enum fetch_miss fetch_chunk(struct fetches *fetches, file_id file, uint64_t chunk, uint32_t flags);
/* The same for each chunk of a range that is not all here, with no result. */
void fetch_prefetch(struct fetches *fetches, file_id file, uint64_t offset, uint64_t size, uint32_t flags);
/* Something has happened that the search for this chunk, if there is one, may wait for. */
void fetch_resume(struct fetches *fetches, file_id file, uint64_t chunk);
/* Other data has come from that peer, and its answers may be waiting behind more. */
void fetch_note_slow_link(struct fetches *fetches, peer_id source);
/* On an edge: store content that is known to be current, wherever it is missing. */
void fetch_store(struct fetches *fetches, file_id file, uint64_t offset, struct slice bytes, usec round_trip);
/* Whether the extent is in a chunk that is being searched for, or that another peer waits for. */
bool fetch_needs(const struct fetches *fetches, file_id file, const struct extent *extent);

#endif
