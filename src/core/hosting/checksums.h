/* The checksums by which a sharing edge knows content that it gets from other edges. Only members work them
 * out. They come down the hosts in order with the updates, so each one here is of the file as this replica
 * has it. */
#ifndef CORE_HOSTING_CHECKSUMS_H
#define CORE_HOSTING_CHECKSUMS_H

#include "core/proto/edge_update.h"
#include "core/proto/message.h"
#include "core/replica/content.h"
#include "core/runtime/env.h"
#include <uthash.h>

#define CHUNK_BLOCKS_MAX 32 /* The oldest are dropped. */

struct chunk_checksums {
	uint64_t chunk;
	UT_hash_handle hh;
	bool unshared; /* The member has no checksums for it. */
	/* When the host was last asked for them, and when the chunk last changed. */
	usec asked_at, edited_at;
	uint32_t count;
	struct block_name *blocks;
};

struct file_checksums;

struct checksums {
	struct env *env;
	struct replica *replica;
	/* Send a query to this edge's host. Those of subscribers are passed on by it too. */
	void (*ask)(struct checksums *checksums, const struct edge_query *query);

	struct file_checksums *files; /* A hash table, oldest first. */
	uint32_t chunk_count;
	usec host_since;
	struct edge_query query; /* Gathers adjacent chunks, until checksums_run(). */
};

uint64_t checksum_of(struct slice bytes);
/* Read a range that is all here and has no hole. -ENOMEDIUM if it is not, and else as content_read(). */
int checksum_read_range(struct replica *replica, file_id file, uint64_t from, uint64_t to,
			struct buffer **bytes);

void checksums_clear(struct checksums *checksums);
/* Take in an update from the host. */
void checksums_note_update(struct checksums *checksums, const struct edge_update *update);
/* NULL if nothing is known of the chunk. */
const struct chunk_checksums *checksums_find(const struct checksums *checksums, file_id file, uint64_t chunk);
/* The smallest block that has the byte at `offset`, or NULL. */
const struct block_name *checksums_block_at(const struct checksums *checksums, file_id file, uint64_t offset);
/* Whether the block is of the file as it is now. */
bool checksums_include(const struct checksums *checksums, const struct block_name *name);
/* Ask the host for those of a chunk, unless it was asked just now. */
void checksums_want(struct checksums *checksums, file_id file, uint64_t chunk);
void checksums_run(struct checksums *checksums);

/* The host has changed, and will not answer what the last one was asked. */
void checksums_ask_anew(struct checksums *checksums);

#endif
