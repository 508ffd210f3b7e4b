/* One replica's place in a static d-ary tree (Nakashima and Fujita). A tree lasts for one epoch. */
#ifndef COPSE_CORE_STREAM_TREE_H
#define COPSE_CORE_STREAM_TREE_H

#include "core/runtime/env.h"
#include "core/stream/migration.h"
#include "core/stream/tuning.h"
#include "core/util/id_map.h"

struct stream;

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
	bool has_progressed; /* Since it was adopted. */
	bool paced;          /* The window waits for it. */
	bool bounded;        /* And it is within the window. */
	bool needs_catchup;  /* It needs a catch-up. */
	bool knows_place;    /* It knows its present place. */
	/* A child that does not gain on the writer by itself is towed: the window takes this log index for
	 * what it has released, and moves it on by one record for every two that it applies. Twice the index.
	 */
	bool throttling;
	uint64_t twice_throttle_index;
	usec trailing_since; /* When it was last paced, or adopted, or back from a catch-up. */
	usec progressed_at, flushed_at, released_at;
	usec ineligible_until; /* From being a shadow, as its disk does not keep up. */
	usec window_waits_since;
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
	usec adopted_at;
	usec review_due; /* Of a new place; 0 for none. */
	uint32_t depth_retries;
	bool too_deep; /* While it detaches for that reason. */
	uint32_t child_count;
	struct child *children;
	struct id_map follows;      /* How many follow each file, here and below. */
	struct wire follow_changes; /* For the parent. */
	struct tree_ack last_ack;
	usec ack_due;
	bool rewind;
	usec burst_clock; /* Paces the root's sends; see feed.c. */
	bool send_now;
	uint64_t round_from; /* The window's top when the present round began. */
	struct load_meter meter;
	struct tuning tuning;
	struct migration migration;
};

static inline struct child *tree_child(const struct tree *tree, peer_id peer)
{
	for (uint32_t i = 0; i < tree->child_count; i++)
		if (tree->children[i].peer == peer)
			return &tree->children[i];
	return NULL;
}

void tree_reset(struct stream *stream);
/* Look for a parent anew, keeping the subtree. */
void tree_detach(struct stream *stream);
/* Cut the edge to a peer, if there is one. */
void tree_cut(struct stream *stream, peer_id other);
/* Have the parent go on from what this peer has received. */
void tree_rewind(struct stream *stream);
/* Whether it is, or soon will be, fit to be a shadow. */
bool child_is_shadow_candidate(const struct env *env, const struct child *child);
/* The children that are not being handed on. */
uint32_t tree_count_staying(const struct tree *tree);
uint32_t tree_size(const struct tree *tree);
uint32_t tree_count_partials(const struct stream *stream);
uint32_t tree_height(const struct tree *tree);
/* The place of a child of this peer. */
struct tree_place tree_place_below(const struct stream *stream);
void tree_send_disconnect(const struct stream *stream, peer_id to, enum message_kind kind, uint64_t join_id);
void tree_set_place(struct stream *stream, const struct tree_place *place);
void tree_remove_child(struct stream *stream, struct child *child);

/* An edge is in no tree, and takes the place below its host for its own. */
void tree_set_host(struct tree *tree, peer_id host, const struct tree_place *place);
void tree_lose_host(struct stream *stream);

#endif
