/* A peer that lacks a chunk asks its parent in the file's tree, which gets it the same way if need be and
 * caches it on the way back. So many readers of one file load each other, and not its root. Failing that it
 * asks the keepers, and then every other peer. An answer names the record of each byte, so it cannot be
 * taken for another state of the file.
 *
 * From level 2 on, a question's `number` is one more than the offset in the chunk at which to start, and an
 * answer that ends early has the `number` with which to ask for the rest. */
#ifndef COPSE_CORE_CACHE_FETCH_H
#define COPSE_CORE_CACHE_FETCH_H

#include "core/cache/cache.h"
#include "core/hosting/hosting.h"
#include "core/replica/content.h"

#include <bsd/sys/queue.h>

enum fetch_flag {
	FETCH_VERIFY = 1,     /* What cannot be read counts as missing. */
	FETCH_BACKGROUND = 2, /* No program waits for it. */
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

	TAILQ_HEAD(, chunk_search) searches;
	uint32_t count;
	usec answered_at; /* When a source last brought something. */
	uint64_t repairs; /* Of damaged content, since the start. */
};

void fetch_close(struct fetches *fetches);
void fetch_run(struct fetches *fetches);
void fetch_tick(struct fetches *fetches);
int fetch_receive(struct fetches *fetches, peer_id from, const struct message *message);
/* Look for a chunk, unless that is under way or too much else is. Returns how it has lately failed. */
enum fetch_miss fetch_chunk(struct fetches *fetches, file_id file, uint64_t chunk, uint32_t flags);
/* The same for all that a range lacks, with no word of how it ends. */
void fetch_prefetch(struct fetches *fetches, file_id file, uint64_t offset, uint64_t size, uint32_t flags);
/* Whether the extent is in a chunk that is being looked for, or that another peer waits for. */
bool fetch_needs(const struct fetches *fetches, file_id file, const struct extent *extent);

void fetch_open(struct fetches *fetches);

#endif
