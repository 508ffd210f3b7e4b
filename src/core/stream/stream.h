/* One stream at one peer, and the set of them. Files with the same home and policy share a stream: one order
 * of records, one set of shadows and one tree. The other modules of this folder each own a member of it. */
#ifndef COPSE_CORE_STREAM_STREAM_H
#define COPSE_CORE_STREAM_STREAM_H

#include "core/cluster/quorum.h"
#include "core/stream/freshness.h"
#include "core/stream/pull.h"
#include "core/stream/root.h"
#include "core/stream/tree.h"
#include "core/stream/window.h"

struct streams;

/* The start of an epoch in a replica's history. */
struct epoch_begin {
	uint32_t epoch;
	position previous; /* What its first record follows. */
};

struct stream {
	struct env *env;
	struct replica *replica;
	struct session *session;
	struct contacts *contacts;
	struct neighbours *neighbours;
	struct leases *leases;
	struct routes *routes;
	struct quorum *quorum;
	struct council *council;
	struct streams *streams;

	stream_id id;
	const struct stream_config *config;
	uint32_t epoch; /* The charter's, as last followed. */
	position applied, durable;
	position stable;          /* Durable on all keepers, so no failover can lose it. */
	position reported_stable; /* Stable, perhaps in an epoch that this replica has not reached. */
	position stored_stable;
	position touched;       /* By this peer's own calls. */
	position last_own_edit; /* By those of them that neither lock nor move a file. */
	position flush_wanted, flushing;
	bool flush_running;
	uint64_t flush_ticket;
	bool whole; /* This peer is to hold all of its content. */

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

/* How the parts above this folder take part in the work of a stream. */
struct stream_hooks {
	/* A record from another peer is next. This may add or strip the data of a write, and returns whether
	 * the record answers a call of this peer. If so, answered() follows applied(). */
	bool (*prepare)(struct stream *stream, struct record *record);
	void (*before_apply)(struct stream *stream, const struct record *record);
	void (*applied)(struct stream *stream, const struct record *record);
	void (*answered)(struct stream *stream, const struct record *record);
	/* The records after `end` are lost. */
	void (*rolled_back)(struct stream *stream, position end);

	void (*whole_changed)(struct stream *stream);
	bool (*lacks_content)(const struct stream *stream);
	/* How many want the data of the file's writes, of this peer and the edges that it hosts. */
	uint32_t (*local_followers)(struct stream *stream, const struct inode *inode);
	/* An edge no longer wants it. */
	void (*unfollowed)(struct stream *stream, file_id file);

	bool (*catching_up)(const struct streams *streams);
	/* Whether a catch-up is bringing pieces, and has not failed. */
	bool (*catchup_advancing)(const struct streams *streams);
	/* Whether this is an edge with no host, which would not see its own records. */
	bool (*awaits_host)(const struct streams *streams);
};

struct streams {
	struct env *env;
	struct replica *replica;
	struct session *session;
	struct gossip *gossip;
	struct contacts *contacts;
	struct neighbours *neighbours;
	struct leases *leases;
	struct routes *routes;
	struct quorum *quorum;
	struct council *council;

	const struct stream_hooks *hooks;
	uint32_t count;
	struct stream **all;             /* Stream n is at n - 1. */
	struct view_version epochs_view; /* The latest view to bring a new epoch. */
	bool has_learners;               /* Some member is a partial peer. */
	uint64_t place_changes;          /* Rises when this peer's place in any tree changes. */
	usec weak_until;                 /* It has had to step down, and makes a poor parent until then. */
	usec logs_wanted_at; /* When it last supplied a catch-up, whose taker will want the logs. */
	uint32_t losses;     /* See peer_losses(). */
};

/* NULL for one that is not in the view, and on a witness. */
static inline struct stream *streams_get(const struct streams *streams, stream_id id)
{
	return id >= 1 && id <= streams->count ? streams->all[id - 1] : NULL;
}

/* NOLINTBEGIN(bugprone-macro-parentheses): `each` is a name to declare. */
#define EACH_STREAM(streams, each)                                                                           \
	for (struct stream *each = streams_get(streams, 1); each; each = streams_get(streams, each->id + 1))
/* NOLINTEND(bugprone-macro-parentheses) */

struct stream *stream_open(struct streams *streams, stream_id id);

position stream_received(const struct stream *stream);
void stream_drop_unapplied(struct stream *stream);
void stream_note_epoch(const struct stream *stream, uint32_t epoch, position previous);
bool stream_next_epoch(struct replica *replica, stream_id stream, uint32_t after, struct epoch_begin *begin);
void stream_learn_stable(struct stream *stream, position stable);
/* The same on the word of another peer, if that can be so. */
void stream_hear_stable(struct stream *stream, position stable);

/* Whether the record is applied here, or lost for good. */
bool stamp_reached(struct streams *streams, struct stamp stamp);
bool stamps_reached(struct streams *streams, struct slice stamps);
/* The stamps that this peer has applied and `other` is not known to have. */
struct buffer *stamps_unknown_to(struct streams *streams, peer_id other);
/* A file's epoch, which rises when its stream's does and when it moves. */
uint64_t file_epoch(const struct streams *streams, const struct inode *inode);

/* Whether it lacks nothing of the stream, and is to keep it so. */
bool stream_has_all_content(const struct stream *stream);
void stream_save_positions(struct stream *stream);
void stream_restart_log(struct stream *stream);
void stream_epoch_begin_key(struct key *key, stream_id stream, uint64_t epoch);

/* One with no records, that is not read from the disk. */
struct stream *stream_new(struct streams *streams, stream_id id);
/* Somebody waits for its records, so they go out with no delay for batching. */
void stream_send_now(struct stream *stream);
void streams_send_now(struct streams *streams);
/* This peer's own calls have had effect up to this position, which an fsync must therefore cover. */
void stream_note_touched(struct stream *stream, position at);
/* The same for a call whose loss a program would notice. */
void stream_note_edited(struct stream *stream, position at);
/* A peer is taking a catch-up from this one, and will want the records that follow it. */
void streams_keep_logs(struct streams *streams);
bool streams_catchup_advancing(const struct streams *streams);
bool streams_await_host(const struct streams *streams);

#endif
