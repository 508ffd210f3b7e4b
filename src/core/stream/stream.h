/* One stream at one peer, and the set of a peer's streams. Files with the same home and policy share a
 * stream: one order of records, one set of shadows and one tree. The other modules of this folder work on
 * struct stream, and several own a member of it. */
#ifndef COPSE_CORE_STREAM_STREAM_H
#define COPSE_CORE_STREAM_STREAM_H

#include "core/cluster/quorum.h"
#include "core/stream/freshness.h"
#include "core/stream/pull.h"
#include "core/stream/root.h"
#include "core/stream/space.h"
#include "core/stream/tree.h"
#include "core/stream/window.h"

struct streams;

/* The start of an epoch in a replica's history. */
struct epoch_begin {
	uint32_t epoch;
	position previous; /* The position that its first record follows. */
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
	const struct stream_config *config; /* Points into the view in force. */
	uint32_t epoch; /* From the config that was last followed; UINT32_MAX before the first. */

	position applied; /* The last record that is applied to the replica. */
	position durable; /* The last record that is synced to this peer's disk. */
	position stable;  /* Durable on all keepers, so no failover can lose it. May exceed `applied`. */
	/* The highest position that is known to be stable. It becomes `stable` once this replica has reached
	 * its epoch. */
	position reported_stable;
	position stored_stable;   /* The value of `stable` in the store. */
	position last_own_record; /* The last record from a call of this peer. An fsync must cover it. */
	position last_own_edit;   /* The same, leaving out those that only lock or move a file. */

	position flush_wanted; /* The records up to here are to become durable now. */
	position flushing;     /* What `durable` becomes when the running flush ends. */
	uint64_t flush_ticket; /* Of the disk sync that the flush waits for. */
	bool flush_running;
	bool whole;               /* This peer is to hold all of the stream's content. */
	bool takes_data;          /* It is sent the data of every write; see view_takes_data(). */
	position intact;          /* The last position that became durable with no content missing here. */
	position flushing_intact; /* What `intact` becomes when the running flush ends, or 0. */

	/* The keepers have the files that had moved to this stream by these positions; see confirmation.h. */
	struct vector confirmed_moves;
	usec confirm_due; /* The root is not asked for a confirmation again before then. */

	usec flush_due;      /* Until then, a new flush waits for `flush_wanted` to be applied. */
	uint32_t jumps;      /* Rises with each stream_reset_position(). */
	position sync_asked; /* What the root was last asked to make stable. */
	usec sync_due;       /* When that request may be repeated. */

	struct stream *next_live; /* See EACH_LIVE_STREAM. */
	struct stream *next_busy; /* See EACH_BUSY_STREAM. */
	usec touched_at;
	bool busy;
	bool dormant;      /* It is retired, and this replica has all of it, so it needs no work. */
	bool awaits_other; /* The next record has long been waiting for one of another stream. */
	uint32_t empty_rounds, empty_revision; /* See retirement.c. */

	struct record_log log;
	uint64_t next_to_apply; /* The index of the first log entry that is not applied. */
	uint64_t next_to_strip; /* The index of the next entry whose data is to be dropped from memory. */
	struct window window;
	struct tree tree;
	struct pull pull;
	peer_id catchup_source; /* A peer to take a catch-up from, as its log cannot help this one; or 0. */
	struct root_state *root_state; /* NULL unless this peer is the root. */
	struct freshness freshness;
};

/* How the parts above this folder take part in the work of a stream. */
struct stream_hooks {
	/* A record from another peer is about to be applied. The hook may add or strip the data of a write.
	 * It returns whether the record answers a call of this peer; if so, answered() follows applied(). */
	bool (*prepare)(struct stream *stream, struct record *record);
	void (*before_apply)(struct stream *stream, const struct record *record);
	void (*applied)(struct stream *stream, const struct record *record);
	void (*answered)(struct stream *stream, const struct record *record);
	/* The records after `end` are lost. */
	void (*rolled_back)(struct stream *stream, position end);

	/* The stream's field `whole` has changed. */
	void (*whole_changed)(struct stream *stream);
	/* Whether any extent of the stream's files is missing here. */
	bool (*lacks_content)(const struct stream *stream);
	/* How many follow the file, among this peer and the edges that it hosts. */
	uint32_t (*local_followers)(struct stream *stream, const struct inode *inode);
	/* This peer is an edge, and no longer follows the file. */
	void (*unfollowed)(struct stream *stream, file_id file);

	/* Whether this peer is taking a catch-up. */
	bool (*catching_up)(const struct streams *streams);
	/* Whether a catch-up is bringing pieces, and has not failed. */
	bool (*receiving_catchup)(const struct streams *streams);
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
	struct usage_table *usage;
	struct space *space;
	const struct stream_hooks *hooks;
	uint32_t count;
	struct stream **all; /* Stream n is at n - 1. */
	struct stream *first_live, *first_busy;
	uint32_t ticks;
	struct vector applied; /* Each stream's `applied`, side by side, so that all are quick to compare. */
	struct view_version epochs_view; /* The latest view to bring a new epoch. */
	bool has_learners;               /* Some member is a partial peer, and so could be a learner. */
	uint64_t place_changes;          /* Rises when this peer's place in any tree changes. */
	usec weak_until;        /* This peer has had to step down, and makes a poor parent until then. */
	usec head_published_at; /* When this peer last gossiped a new head. */
	usec logs_wanted_at;    /* When streams_keep_logs() was last called. */
	uint32_t losses;        /* See peer_losses(). */
};

/* NULL for a stream that is not in the view, and always on a witness. */
static inline struct stream *streams_get(const struct streams *streams, stream_id id)
{
	return id >= 1 && id <= streams->count ? streams->all[id - 1] : NULL;
}

/* NOLINTBEGIN(bugprone-macro-parentheses): `each` is a name to declare. */
#define EACH_STREAM(streams, each)                                                                           \
	for (struct stream *each = streams_get(streams, 1); each; each = streams_get(streams, each->id + 1))
/* The same without the dormant streams, for work that is done often. */
#define EACH_LIVE_STREAM(streams, each)                                                                      \
	for (struct stream *each = (streams)->first_live; each; each = each->next_live)
/* Only the streams that have work to do, or had some a moment ago, in any order. A stream that is left out
 * has no record that is unapplied or unstable here. */
#define EACH_BUSY_STREAM(streams, each)                                                                      \
	for (struct stream *each = (streams)->first_busy; each; each = each->next_busy)
/* NOLINTEND(bugprone-macro-parentheses) */

/* A stream with no records. This reads nothing from the store. */
struct stream *stream_new(struct streams *streams, stream_id id);

/* Something has happened that may give the stream work. Without this, it is looked at only at some ticks. */
void stream_touch(struct stream *stream);

/* The position of the last record that has been received, whether or not it is applied. */
position stream_received(const struct stream *stream);
/* Whether this peer holds all of the stream's content, and is to keep it. */
bool stream_has_all_content(const struct stream *stream);
/* The `filled` of struct tree_ack with which that peer says that it lacks nothing. */
uint32_t stream_filled_revision(const struct view *view, stream_id id, peer_id peer);
/* Whether this peer makes a poor parent: it is unwell, or has lately had to step down. */
bool streams_weak(const struct streams *streams);
/* Another peer says that this position is stable. That is ignored for an epoch beyond this peer's view, and
 * for the epoch whose root this peer is. */
void stream_hear_stable(struct stream *stream, position stable);
/* Calls of this peer have had effect up to this position, which an fsync must therefore cover. */
void stream_note_own_record(struct stream *stream, position at);
/* A call of this peer has made an edit at this position, whose loss a program would notice. */
void stream_note_own_edit(struct stream *stream, position at);

/* Add an epoch to the stream's history in the store. */
void stream_save_epoch_begin(const struct stream *stream, uint32_t epoch, position previous);
/* Find the first epoch of that history above `after`. False if there is none. */
bool stream_next_epoch(struct replica *replica, stream_id stream, uint32_t after, struct epoch_begin *begin);
/* A file's epoch, which rises when its stream's does and when the file moves to another stream. */
uint64_t file_epoch(const struct streams *streams, const struct inode *inode);

/* Whether the record is applied here, or lost for good. */
bool stamp_reached(struct streams *streams, struct stamp stamp);
/* The same for every stamp of an encoded list. */
bool stamps_reached(struct streams *streams, struct slice stamps);
/* Encode this peer's positions in the streams in which `other` is not known to have got as far. */
struct buffer *stamps_unknown_to(struct streams *streams, peer_id other);

/* Somebody waits for the records, so the next run sends them with no delay for batching. */
void stream_send_now(struct stream *stream);
void streams_send_now(struct streams *streams);
/* A peer is taking a catch-up from this one, and will want the records that follow it. */
void streams_keep_logs(struct streams *streams);
/* Whether that has been said within the last ticks. */
bool streams_supplying(const struct streams *streams);
/* These two call the hooks `receiving_catchup` and `awaits_host`. */
bool streams_receiving_catchup(const struct streams *streams);
bool streams_await_host(const struct streams *streams);

/* The rest is for this folder alone. */

/* A stream at the positions that the store has for it. */
struct stream *stream_open(struct streams *streams, stream_id id);
/* Write `applied` and `stable` to the store. */
void stream_save_positions(struct stream *stream);
/* The key under which the store has the beginning of an epoch. */
void stream_epoch_begin_key(struct key *key, stream_id stream, uint64_t epoch);
/* Empty the log and the window, so that they go on from `applied`. */
void stream_restart_log(struct stream *stream);
/* Drop the records that are received and not applied, and any pull that is under way. */
void stream_drop_unapplied(struct stream *stream);
/* This position is known to be stable. With 0, only check whether `reported_stable` can now take effect. */
void stream_learn_stable(struct stream *stream, position stable);

#endif
