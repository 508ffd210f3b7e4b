/* A harness for trees of thousands of replicas. They run the daemon's own tree.c, tree_join.c, feed.c,
 * window.c, load_meter.c, tuning.c and migration.c, with its own messages. The rest of a peer does not fit in
 * memory that many times, and is left out:
 *
 *   the council and the heartbeats   all share one view and one set of contacts, which the harness keeps
 *   the store                        a record is applied as it arrives, and a catch-up takes no time
 *
 * Each file is a stream of its own here. */
#ifndef COPSE_SIM_HARNESS_TREE_HARNESS_H
#define COPSE_SIM_HARNESS_TREE_HARNESS_H

#include "core/peer/peer_state.h"
#include "sim/harness/peer_map.h"
#include "sim/harness/timeline.h"

struct tree_file {
	struct tree_harness *harness;
	struct stream_config config;
	struct peer_map replicas;
	struct timeline timeline;
	uint64_t refused;  /* Updates that found the window full. */
	bool lost_replica; /* One of its replicas has just been missed. */
};

struct tree_replica {
	struct tree_file *file;
	peer_id self;
	struct stream *stream;
	usec wake_at, next_tick, weak_until;
};

struct tree_harness {
	struct net_model *net;
	struct policy policy;
	size_t update_size;
	/* Without this no node migrates, the window and the degree are not tuned, and idle replicas cost
	 * nothing. */
	bool measures_load;
	bool pings;        /* The owner calls tree_harness_ping(), so messages may wait to ride on those. */
	bool via_ancestor; /* A node with no parent asks its nearest live ancestor, and not the root. */

	/* A replica runs this long after a message, for all that have come by then. With 0 it runs at
	 * once. */
	usec batch_delay;
	uint32_t file_count;
	struct tree_file *files;
	uint64_t messages[MESSAGE_KINDS], record_bytes;

	struct world world;
	struct view view;
	struct peer peer; /* It stands for each replica in turn. */
	struct tree_replica *current;
	struct buffer *update;
};

/* Fill in the first six fields and zero the rest. */
void tree_harness_open(struct tree_harness *harness, uint32_t file_count);
void tree_harness_close(struct tree_harness *harness);

/* A file's first replica is its root. Any other starts with what `supplier` has, and sends its Add there if
 * `at_supplier`, or else to the root. */
void tree_harness_add_replica(struct tree_file *file, peer_id peer, peer_id supplier, bool at_supplier);
/* Send an update to the root, which refuses it if the window is full. If the root is dead, the writer
 * sends it to the next. */
void tree_harness_update(struct tree_file *file, peer_id writer);
/* Act on the dead peers that are missed by now. A dead root is replaced by the replica that has applied
 * most. */
void tree_harness_handle_failures(struct tree_harness *harness);

/* Send one heartbeat along each link of each tree, with nothing in it but its riders. */
void tree_harness_ping(struct tree_harness *harness, bool upwards);
/* NULL if the peer has no replica. */
const struct stream *tree_harness_stream(const struct tree_file *file, peer_id peer);
const struct tree *tree_harness_tree(const struct tree_file *file); /* The root's place in the file's tree. */
/* Whether the window bounds every link from the root down to this replica. */
bool tree_harness_is_bounded(const struct tree_replica *replica);
uint64_t tree_harness_messages(const struct tree_harness *harness);

#endif
