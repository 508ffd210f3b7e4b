/* One replica's place in a static d-ary tree (Nakashima and Fujita). A tree lasts for one epoch. */
#ifndef COPSE_CORE_STREAM_TREE_H
#define COPSE_CORE_STREAM_TREE_H

#include "core/runtime/env.h"
#include "core/stream/migration.h"
#include "core/stream/tuning.h"
#include "core/util/id_map.h"

struct stream;

/* What a parent knows of one child, called "it" below. */
struct child {
	peer_id peer;
	uint64_t join_id; /* From its Add. Messages with another id belong to an earlier adoption. */

	/* These are as it last reported them; see struct tree_ack. */
	uint32_t size;     /* The replicas in its subtree, including the newcomers passed down since. */
	uint32_t height;   /* Of its subtree; 0 for a leaf. */
	uint32_t partials; /* The replicas in its subtree that do not hold the stream whole. */
	bool whole;        /* It wants the data of every write. */
	uint32_t filled;   /* The config revision for which it holds all content, FILLED_PERMANENTLY, or 0. */
	position intact;   /* The last position that became durable there with no content missing. */

	struct id_map follows; /* How many peers in its subtree follow each file. */
	uint32_t adds;         /* The number of Adds that were passed down to it. */
	position sent;         /* The last record that was sent to it. */
	position applied;      /* The last that it has applied. */
	position released;     /* The last that fits its own window, so that this node's can move past it. */
	position durable;      /* The last that is synced to its disk. */
	position flush_asked;  /* What it was last asked to make durable. */

	bool has_progressed; /* `applied` has changed since it was adopted. */
	bool window_waits;   /* The window waits for it. Not so for a newcomer that is still catching up. */
	bool bounded;        /* The window waits for it, and it is within the window. */
	bool needs_catchup;  /* The log does not go on from `sent`, and it has been told so. */
	bool knows_place;    /* It has been sent its present place, but for a small change of size. */
	uint32_t told_replicas, told_partials;
	bool lags_elsewhere; /* As in struct tree_ack. */
	bool excused;        /* The window has stopped waiting for it for that reason. */
	/* It does not catch up by itself, so the writer is slowed. The window treats the log up to a throttle
	 * index as released by it, and that index advances by one record for every two that it applies. */
	bool throttling;
	uint64_t twice_throttle_index; /* Doubled, so that it can advance by halves. */

	usec trailing_since; /* When it was adopted, or last had `window_waits` or `needs_catchup` set. */
	usec progressed_at;  /* When it last applied a record, or had none to apply. */
	usec flushed_at;     /* When `durable` last changed, or it owed no flush. */
	usec released_at;    /* When it last released a record, or had none to release. */

	usec window_waits_since;
	usec leaves_by; /* It is moving to another parent, and is cut off at this time; or 0. */
	bool weak;      /* It has lately had to step down, and makes a poor parent. */
	uint32_t round; /* The latest round of the window's size that is in force in its subtree. */
	struct child_meter meter;
};

/* NOLINTNEXTLINE(clang-analyzer-optin.performance.Padding): the fields are grouped by meaning. */
struct tree {
	uint64_t join_id;        /* Drawn anew each time that this peer starts looking for a parent. */
	peer_id parent;          /* 0 for a root, and while it has none. An edge has its host here. */
	struct tree_place place; /* While there is no parent, where this peer last was. */
	uint32_t adds;           /* The number of Adds that the parent has passed down. */
	usec add_due;            /* When to send the next Add; 0 for a first one, at once. */
	uint32_t adds_failed;    /* How often it has repeated its Add. */
	usec adopted_at;
	usec depth_check_due;   /* When to check whether this peer lies too deep; 0 for never. */
	uint32_t depth_retries; /* How often in a row it has rejoined for that reason. */
	bool too_deep;          /* Set while it detaches for that reason, so that the parent is told. */
	uint32_t child_count;
	struct child *children;
	struct id_map follows;      /* How many peers in this subtree follow each file. */
	struct wire follow_changes; /* The changed counts that the parent has yet to be sent. */
	struct tree_ack last_ack;   /* The last acknowledgement that was sent to the parent. */
	bool ack_deferred;          /* An acknowledgement waits for the next heartbeat; see riders.h. */
	usec ack_due;               /* When a delayed acknowledgement must go out, or 0. */
	bool rewind;         /* The next acknowledgement asks the parent to resend; see tree_rewind(). */
	usec burst_clock;    /* Limits the rate of the root's sends; see time_to_send() in feed.c. */
	bool send_now;       /* The next run ignores that limit. */
	uint64_t round_from; /* The window's top when the present round of its size began. */
	struct load_meter meter;
	struct tuning tuning;
	struct migration migration;
};

/* NULL if `peer` is not a child. */
struct child *tree_child(const struct tree *tree, peer_id peer);

/* The height of this peer's subtree; 0 for a leaf. */
uint32_t tree_height(const struct tree *tree);
/* The number of children that are not moving to another parent. */
uint32_t tree_count_staying(const struct tree *tree);
/* The place of a child of this peer. */
struct tree_place tree_place_below(const struct stream *stream);

/* Forget the parent and the children without telling them, as for a new epoch. */
void tree_reset(struct stream *stream);
/* Have the parent go on from what this peer has received, whatever it has sent. */
void tree_rewind(struct stream *stream);

/* An edge is in no tree, but records its host as its parent, and the place below the host as its own. */
void tree_set_host(struct tree *tree, peer_id host, const struct tree_place *place);
void tree_lose_host(struct stream *stream);

/* The rest is for this folder alone. */

/* The number of replicas in this peer's subtree, itself included. */
uint32_t tree_size(const struct tree *tree);
/* How many of those do not take the data of every write. */
uint32_t tree_count_partials(const struct stream *stream);

/* Take a new place. If it differs from the old one, the children will be sent theirs. */
void tree_set_place(struct stream *stream, const struct tree_place *place);
/* Leave the parent, if there is one, and look for a new one, keeping the subtree. */
void tree_detach(struct stream *stream);
/* If `other` is the parent or a child, disconnect from it and tell it so. */
void tree_cut(struct stream *stream, peer_id other);
/* Cut off all children, which then look for other parents. */
void tree_cut_children(struct stream *stream);
/* Forget a child without telling it. This invalidates pointers to children. */
void tree_remove_child(struct stream *stream, struct child *child);
/* Send MESSAGE_DETACH to a parent, or MESSAGE_DROP_CHILD to a child. */
void tree_send_disconnect(const struct stream *stream, peer_id to, enum message_kind kind, uint64_t join_id);

#endif
