/* The tree of the sharing edges that hold one file (Nakashima and Fujita), and the search for it (Forsyth and
 * Daudjee). Content comes down these trees; see blocks.h. The top of one takes it from a member.
 *
 * An edge that needs a file sends walkers, and then an Add to the peer by which the first came back. A peer
 * on that way that is not in the tree joins it in turn, and caches the file. If no walker finds a copy, the
 * Add goes round the ring to the peer that is responsible for the file. That peer passes it to the top, or
 * makes the newcomer the top. An Add goes down into the smallest subtree until it finds room. A peer whose
 * parent fails sends a ReAdd, for itself and its subtree, to its nearest ancestor.
 *
 * A peer that has evicted the file keeps its place for as long as the path cache has room, and passes content
 * on. The links of a tree rest while it is idle, so a failure is found when the tree is next used. */
#ifndef CORE_FLEET_FILE_TREE_H
#define CORE_FLEET_FILE_TREE_H

#include "core/cache/cache.h"
#include "core/edge/subscription.h"
#include "core/fleet/fleet_message.h"
#include "core/fleet/ring.h"
#include "core/fleet/walk.h"

#define FILE_DEGREE_MAX 8
#define PATHS_DEFAULT 4096 /* Files whose place is kept without their content. */

struct file_child {
	peer_id peer;
	uint32_t size;  /* The peers in its subtree, itself included. */
	bool weak;      /* It has been found slow, and makes a poor parent. */
	usec passed_at; /* When an Add last went down to it. */
};

/* This peer's part in one file's tree. */
struct file_tree {
	file_id file;
	enum { TREE_UNJOINED, TREE_WALKING, TREE_ADDING, TREE_PLACED } stage;
	bool caches;    /* It keeps the content that passes through. */
	peer_id hint;   /* The peer from which a walker with a copy last came back. */
	peer_id failed; /* The last parent, if that was dead or slow. */
	/* Nearest first. The first `edge_depth` are edges, and the rest are members. While the peer looks for
	 * a place, these are its former ancestors. */
	uint32_t depth, edge_depth;
	peer_id *ancestors;
	uint32_t ancestors_tried, claims; /* Of this search for a place. */
	usec unplaced_since, due;
	uint32_t child_count, sibling_count, reported_size;
	struct file_child children[FILE_DEGREE_MAX];
	peer_id siblings[FILE_DEGREE_MAX]; /* This peer is one of them, unless it is weak. */
	usec siblings_failed_at;
};

struct file_trees {
	struct env *env;
	struct replica *replica;
	struct contacts *contacts;
	struct streams *streams;
	struct cache *cache;
	struct subscription *subscription;
	const struct fleet_sender *sender;
	struct ring *ring;
	struct walk *walk;

	/* All trees, as the `detail` of its items. Only those without content here have a size. */
	struct eviction_queue paths;
	struct id_map unsettled; /* The files whose trees need file_trees_tick(). */
	uint64_t changes;        /* Rises when this peer's parent in some tree changes. */
	usec weak_until;
	uint64_t ring_lookups, walks_found;
};

void file_trees_open(struct file_trees *trees, enum eviction_policy policy, uint32_t paths);
void file_trees_close(struct file_trees *trees);
void file_trees_tick(struct file_trees *trees);
/* Both return false if the body is malformed. */
bool file_trees_receive(struct file_trees *trees, peer_id from, struct wire *body);
bool file_trees_receive_claim(struct file_trees *trees, struct wire *body);
/* The peer is out of reach. */
void file_trees_forget(struct file_trees *trees, peer_id other);
void file_trees_keep_cards(const struct file_trees *trees);

/* The callbacks of struct walk. */
struct local_copy file_trees_look(struct file_trees *trees, file_id file);
void file_trees_note_path(struct file_trees *trees, file_id file, peer_id parent);
void file_trees_end_walk(struct file_trees *trees, file_id file, bool found);

/* NULL if this peer has no part in it. A tree lasts at least until the next tick. */
struct file_tree *file_tree_find(const struct file_trees *trees, file_id file);
/* Start to look for a place, unless this peer has one or is doing so. */
struct file_tree *file_tree_join(struct file_trees *trees, file_id file);
/* The parent, which for the top is a member; 0 while this peer has no place. */
peer_id file_tree_parent(struct file_trees *trees, struct file_tree *tree);
uint32_t file_tree_size(const struct file_tree *tree);
/* Leave the parent, which has failed, and send a ReAdd. A parent that is `slow` learns so. */
void file_tree_leave_parent(struct file_trees *trees, struct file_tree *tree, bool slow);
/* The peer takes this one for its parent, which may have lost track of it. */
void file_tree_note_child(struct file_trees *trees, struct file_tree *tree, peer_id child);
/* The file's content has come here, or has been evicted. */
void file_tree_note_content(struct file_trees *trees, file_id file, bool held);

#endif
