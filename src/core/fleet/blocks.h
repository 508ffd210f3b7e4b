/* Content on its way down the trees of files. A block is asked for by its checksum, and is checked at every
 * hop, so a peer that is behind, ahead or damaged costs time and never a wrong byte.
 *
 * A peer that lacks a block asks its parent, which gets it the same way. An edit therefore comes down the
 * tree: each holder learns the checksum from its host, and asks. Whole chunks are shared out among siblings:
 * each asks the parent for its own share and the others for theirs, so a parent sends one copy whatever its
 * degree.
 *
 * A parent that is silent, slow or wrong is left. If a program has waited for some seconds, the block is
 * asked of a member, and after that the chunk is fetched as on any other edge. */
#ifndef CORE_FLEET_BLOCKS_H
#define CORE_FLEET_BLOCKS_H

#include "core/cache/fetch.h"
#include "core/fleet/file_tree.h"
#include "core/hosting/checksums.h"

struct block_fetch;

struct blocks {
	struct env *env;
	struct replica *replica;
	struct contacts *contacts;
	struct routes *routes;
	struct checksums *checksums;
	struct fetches *fetches;
	struct subscription *subscription;
	struct file_trees *trees;

	struct block_fetch *all; /* A hash table, oldest first. */
	size_t bytes;            /* Of the blocks that have come, and are kept for a moment. */
	bool need_step;          /* Some block does. */
	uint64_t tree_changes;
	usec notices_due, urged_at;
	/* The timeouts double with each failure of a parent, since it is perhaps this peer that is slow. */
	uint32_t failures;
	usec failed_at;
};

void blocks_close(struct blocks *blocks);
/* This is `share` of struct fetches. */
bool blocks_share(struct blocks *blocks, const struct wanted_chunk *wanted);
void blocks_run(struct blocks *blocks);
void blocks_tick(struct blocks *blocks);
/* Handle a MESSAGE_GET_BLOCK, a MESSAGE_BLOCK or a MESSAGE_NO_BLOCK, whose encoding is `bytes`. */
void blocks_receive(struct blocks *blocks, peer_id from, const struct message *message, struct buffer *bytes);
/* The route to the peer is lost. */
void blocks_forget(struct blocks *blocks, peer_id other);

#endif
