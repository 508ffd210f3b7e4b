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

#include "core/cache/holding.h"
#include "core/cluster/council.h"
#include "core/cluster/gossip.h"
#include "core/stream/load_meter.h"
#include "core/stream/window.h"

struct peer;

/* The start of an epoch in a replica's history. */
struct epoch_begin {
	uint32_t epoch;
	position previous; /* What its first record follows. */
};

struct child {
	peer_id peer;
	uint64_t join_id;
	uint32_t size, height, partials;
	bool whole; /* These three are as in struct tree_ack. */
	uint32_t filled;
	position intact;
	struct id_map follows;
	uint32_t adds; /* Passed down to it. */
	position sent, applied, released, durable, flush_asked;
	bool advanced; /* Since it was adopted. */
	bool paced;    /* The window waits for it. */
	bool bounded;  /* And it is within the window. */
	bool gapped;   /* It needs a catch-up. */
	bool placed;   /* It knows its present place. */
	/* A child that does not gain on the writer by itself is towed: the window takes this log index for
	 * what it has released, and moves it on by one record for every two that it applies. Twice the index.
	 */
	bool throttling;
	uint64_t throttle_index;
	usec trailing_since; /* When it was last paced, or adopted, or back from a catch-up. */
	usec progressed, flushed, releasing;
	usec barred_until; /* From being a shadow, as its disk does not keep up. */
	usec paced_since;
	usec leaves_by; /* If it is being handed to another parent; else 0. */
	bool weak;
	uint32_t round; /* As in its last acknowledgement. */
	struct child_meter meter;
};

struct tree {
	uint64_t join_id;
	peer_id parent;
	struct tree_place place; /* While there is no parent, where this peer last was. */
	uint32_t adds;           /* Received from the parent. */
	usec add_due;
	uint32_t adds_failed;
	usec adopted;
	usec review_due; /* Of a new place; 0 for none. */
	uint32_t reviews_failed;
	bool too_deep; /* While it detaches for that reason. */
	uint32_t child_count;
	struct child *children;
	struct id_map follows;      /* How many follow each file, here and below. */
	struct wire follow_changes; /* For the parent. */
	struct tree_ack acked;
	usec ack_due;
	bool rewind;
	usec burst_clock; /* Paces the root's sends; see feed.c. */
	bool urgent;
	uint64_t round_from; /* The window's top when the present round began. */
	struct load_meter meter;
	struct tuning tuning;
	struct migration migration;
};

struct pull {
	peer_id source;
	usec asked;
	usec behind_since; /* With nothing from the parent; 0 if not behind. */
	position from;
};

struct waiter {
	peer_id peer;
	position at;
};

/* The state of a root in its epoch. */
struct root_state {
	usec since, active_since;
	position gathered; /* While taking over, what it had applied at `gathered_at`. */
	usec gathered_at;
	struct view_version view; /* In which it was chosen. */
	struct vector declared;   /* What its records have named as needed so far. */
	struct vector kept;       /* What a stable record has. */
	struct vector marked;     /* What the one at `mark` has, which is not yet known to be stable. */
	position mark;
	position wanted; /* To become stable. */
	usec unstable_since;
	bool active; /* It has written the epoch's first record. */
	uint32_t waiter_count;
	struct waiter *waiters;
	/* Since the charter's last revision: */
	uint32_t revision;
	usec seen[SHADOWS_MAX];  /* When each shadow was last keeping up. */
	struct command proposal; /* Its shadows are those that the council may yet enter. */
	bool proposing;
	peer_id successor;      /* While there is one, it writes nothing. */
	bool handover_proposed; /* It has asked the council to hand over. */
	struct retry retry;
	usec handover_since, handover_due;
	struct vector recent_positions; /* What it had applied a moment ago. */
	usec recent_positions_due;
	peer_id demoted; /* A shadow that has stepped down. */
	peer_id invited_child;
	usec invite_due;
	position published;
	position confirm_mark; /* See confirmation_answer(). */
	struct vector confirming;
};

struct freshness {
	usec at; /* When this replica last had all that the root had; 0 if never. */
	/* The root had no more than `head` at `asked`: the oldest such fact that is still news, and the
	 * newest. */
	struct {
		usec asked;
		position head;
	} oldest, newest;
	struct buffer *head_versions;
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
void stream_close(struct stream *stream);
/* Close a stream that a recovery has undone, and remove its positions from the store. */
void stream_erase(struct peer *peer, struct stream *stream);
void stream_follow_view(struct peer *peer, struct stream *stream);
void stream_tick(struct peer *peer, struct stream *stream);
int stream_receive_record(struct peer *peer, struct stream *stream, peer_id from, const struct record *record,
			  struct buffer *message);
/* Apply what can be applied, in all streams. */
void streams_apply(struct peer *peer);
void stream_flush(struct peer *peer, struct stream *stream);

position stream_received(const struct stream *stream);
/* As the root, write and apply the next record. Its stamp, time and needs are filled in.
 * `own` is as for the observer. */
void stream_order(struct peer *peer, struct stream *stream, const struct record *draft, bool own);
void stream_drop_unapplied(struct stream *stream);
/* The replica has jumped to this position, forwards or back. */
void stream_jump(struct peer *peer, struct stream *stream, position applied);
/* The records after `end` are lost. */
void stream_roll_back(struct peer *peer, struct stream *stream, position end);
void stream_note_epoch(struct peer *peer, const struct stream *stream, uint32_t epoch, position previous);
bool stream_next_epoch(struct peer *peer, stream_id stream, uint32_t after, struct epoch_begin *turn);
void stream_learn_stable(struct peer *peer, struct stream *stream, position stable);
/* The same on the word of another peer, if that can be so. */
void stream_hear_stable(struct peer *peer, struct stream *stream, position stable);

/* Whether the record is applied here, or lost for good. */
bool stamp_reached(struct peer *peer, struct stamp stamp);
bool stamps_reached(struct peer *peer, struct slice stamps);
/* Whether it can no longer be lost. If it can, this asks its root to see to it. */
bool stamp_make_stable(struct peer *peer, struct stamp stamp);
/* Raise `stamps` to the records that made and named the directory and those above it, where they may not
 * be stable yet. */
void stamps_of_path(struct peer *peer, file_id directory, struct vector *stamps);
/* The stamps that this peer has applied and `other` is not known to have. */
struct buffer *stamps_unknown_to(struct peer *peer, peer_id other);
/* A file's epoch, which rises when its stream's does and when it moves. */
uint64_t file_epoch(const struct peer *peer, const struct inode *inode);

void tree_reset(struct peer *peer, struct stream *stream);
void tree_run(struct peer *peer, struct stream *stream);
void tree_tick(struct peer *peer, struct stream *stream);
void tree_receive(struct peer *peer, struct stream *stream, peer_id from, const struct message *message);
/* Look for a parent anew, keeping the subtree. */
void tree_detach(struct peer *peer, struct stream *stream);
/* Cut the edge to a peer, if there is one. */
void tree_cut(struct peer *peer, struct stream *stream, peer_id other);
/* Have the parent go on from what this peer has received. */
void tree_rewind(struct peer *peer, struct stream *stream);
struct child *tree_child(const struct tree *tree, peer_id peer);
/* Whether it is, or soon will be, fit to be a shadow. */
bool child_usable(const struct peer *peer, const struct child *child);
/* The children that are not being handed on. */
uint32_t tree_count_staying(const struct tree *tree);
uint32_t tree_size(const struct tree *tree);
uint32_t tree_partials(const struct stream *stream);
uint32_t tree_height(const struct tree *tree);
/* The place of a child of this peer. */
struct tree_place tree_place_below(const struct peer *peer, const struct stream *stream);

void feed_run(struct peer *peer, struct stream *stream);
void feed_tick(struct peer *peer, struct stream *stream);
void feed_receive(struct peer *peer, struct stream *stream, peer_id from, const struct message *message);
/* Slide the window as far as the children allow. */
void feed_slide(struct stream *stream);
/* The latest of the window's rounds that is in force here and below. */
uint32_t feed_round(const struct stream *stream);
/* Send records from `*sent` on, up to `bytes`. -ERANGE if the log does not go on from there. With `idle`,
 * when none is on its way, the first goes however full the link is, so that no stream starves another.
 * Writes go hollow, but for the files in `follows`; with NULL none does. */
int feed_send(struct peer *peer, struct stream *stream, peer_id to, const struct id_map *follows,
	      position *sent, uint64_t bytes, bool idle);

void pull_tick(struct peer *peer, struct stream *stream);
/* Ask the peer that has most. Returns whether anyone has more than this peer. */
bool pull_ask(struct peer *peer, struct stream *stream);
void pull_receive(struct peer *peer, struct stream *stream, peer_id from, const struct message *message);

void root_follow_view(struct peer *peer, struct stream *stream);
void root_resign(struct stream *stream);
void root_run(struct peer *peer, struct stream *stream);
bool root_active(const struct stream *stream);
/* Whether no other peer can be its root now. */
bool root_unchallenged(const struct peer *peer, const struct stream *stream);
/* Whether this peer has a lease, and is handing no stream over. */
bool roots_all_unchallenged(const struct peer *peer);
bool root_in_reach(const struct peer *peer, const struct stream_config *config);
/* Whether this peer may accept a write in the stream now. */
bool root_may_write(const struct peer *peer, const struct stream *stream);
/* `asker` is told when it is stable; 0 for no one. */
void root_want_stable(struct peer *peer, struct stream *stream, position at, peer_id asker);
/* Whether the keepers hold a record of another stream durably. If not, this sees to it. */
bool root_keepers_have(struct peer *peer, struct stream *stream, struct stamp stamp);
uint32_t root_shadows_wanted(const struct peer *peer, const struct stream *stream);
/* Whether a peer must be among the root's children, even beyond the degree. */
bool root_needs(const struct peer *peer, const struct stream *stream, peer_id other);

/* Whether it holds the stream only while the charter says so. */
bool learner_role(const struct peer *peer, const struct stream *stream, peer_id other);
bool learner_low_on_space(const struct peer *peer, peer_id other);
/* Add to a decree's shadows the recruits that make up `wanted`. Returns whether they differ from the charter.
 */
bool learners_choose(struct peer *peer, const struct stream *stream, uint32_t wanted,
		     struct command *command);
void confirmation_answer(struct peer *peer, struct stream *stream, peer_id asker);
/* `home`, unless it is a partial peer whose stream is running out of room, and another has more. */
peer_id home_with_room(const struct peer *peer, peer_id home, const struct policy *policy);

void freshness_publish(struct peer *peer);
void freshness_learn(struct gossip *gossip, peer_id origin);
/* A later version of the file that the root is known to have, or 0. False if there may be one unknown. */
bool freshness_newest_version(const struct stream *stream, file_id file, uint64_t *version);
void freshness_update(const struct peer *peer, struct stream *stream);

#endif
