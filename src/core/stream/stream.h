/* One stream at one peer. Files with the same root and policy share a stream: one order of records, one
 * set of shadows, one tree. Its work is split over
 *
 *   stream.c     taking in records, applying them in causal order, and making them durable
 *   tree.c       this peer's place in the tree
 *   feed.c       sending records down the tree and acknowledgements up
 *   pull.c       fetching records from anyone when the tree does not bring them
 *   root.c       taking over and handing over, and keeping the shadows
 *   learners.c    finding shadows among partial peers
 *   freshness.c  what is known of how far behind this replica is
 */
#ifndef COPSE_CORE_STREAM_STREAM_H
#define COPSE_CORE_STREAM_STREAM_H

#include "core/cache/missing.h"
#include "core/stream/freshness.h"
#include "core/stream/pull.h"
#include "core/stream/root.h"
#include "core/stream/tree.h"
#include "core/stream/window.h"

struct peer;

/* The start of an epoch in a replica's history. */
struct epoch_begin {
	uint32_t epoch;
	position previous; /* What its first record follows. */
};

struct stream {
	stream_id id;
	const struct stream_config *config;
	uint32_t epoch; /* The charter's, as last followed. */
	position applied, durable;
	position stable;  /* Durable on all keepers, so no failover can lose it. */
	position claimed; /* Stable, perhaps in an epoch that this replica has not reached. */
	position stored_stable;
	position touched;  /* By this peer's own calls. */
	position edited;   /* By those of them that neither lock nor move a file. */
	position touching; /* As `touched`, in the bulletin that an edge is applying. */
	position flush_wanted, flushing;
	bool syncing;
	uint64_t flush_ticket;
	bool whole; /* This peer is to hold all of its content. */
	struct list_pass filling;
	position intact, flushing_intact; /* As in struct tree_ack. */
	struct vector confirmed_moves;    /* Its keepers have the files that arrived by these positions. */
	usec confirm_due;
	position edges_released; /* The window waits for edges that are here; or 0. */
	usec flush_due;
	uint32_t jumps; /* Rises with each stream_jump(). */
	position sync_asked;
	usec sync_due;

	struct record_log log;
	uint64_t next, next_to_strip; /* Log indexes: the entries to apply and to shed next. */
	struct window window;
	struct tree tree;
	struct pull pull;
	peer_id gap_at; /* A peer that has more than its log can give. */
	struct root_state *root_state;
	struct freshness freshness;
};

struct stream *stream_open(struct peer *peer, stream_id id);

position stream_received(const struct stream *stream);
void stream_drop_unapplied(struct stream *stream);
void stream_note_epoch(struct peer *peer, const struct stream *stream, uint32_t epoch, position previous);
bool stream_next_epoch(struct peer *peer, stream_id stream, uint32_t after, struct epoch_begin *turn);
void stream_learn_stable(struct peer *peer, struct stream *stream, position stable);
/* The same on the word of another peer, if that can be so. */
void stream_hear_stable(struct peer *peer, struct stream *stream, position stable);

/* Whether the record is applied here, or lost for good. */
bool stamp_reached(struct peer *peer, struct stamp stamp);
bool stamps_reached(struct peer *peer, struct slice stamps);
/* The stamps that this peer has applied and `other` is not known to have. */
struct buffer *stamps_unknown_to(struct peer *peer, peer_id other);
/* A file's epoch, which rises when its stream's does and when it moves. */
uint64_t file_epoch(const struct peer *peer, const struct inode *inode);

/* Whether it lacks nothing of the stream, and is to keep it so. */
bool stream_has_all_content(const struct stream *stream);
void stream_save(struct peer *peer, struct stream *stream);
void stream_restart_log(struct stream *stream);
void stream_epoch_key(struct key *key, stream_id stream, uint64_t epoch);

#endif
