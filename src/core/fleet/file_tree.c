/* Joins the trees of files, places newcomers in them, and repairs them. */
#include "core/fleet/file_tree.h"

#include "core/replica/inodes.h"
#include "core/replica/policy.h"

#include <stdlib.h>
#include <string.h>

/* A large file is limited by the uplinks of the inner peers, and a small one by the depth of its tree. */
#define LARGE_FILE (4 * MIB)
#define LARGE_FILE_DEGREE 2
#define SMALL_FILE_DEGREE 4
#define WALK_TIME MILLISECONDS(300) /* Plus some round trips, as is the next. */
#define ADD_TIME SECONDS(1)
#define ANCESTORS_TRIED_MAX 2
#define CLAIMS_MAX 4 /* After so many, this peer becomes a top by itself. */
#define ADD_HOPS_MAX (2 * DEPTH_MAX)
#define WEAK_TIME SECONDS(120)
#define SIZE_SETTLING SECONDS(2) /* A child's count of its subtree may lack the Adds of this long. */

enum tree_kind {
	TREE_ADD,        /* `newcomer`, with its `size` and `weak`, wants a place. */
	TREE_ADD_AT_TOP, /* The same, from the ring. */
	TREE_TOP,        /* From the ring: the receiver is the top. */
	TREE_PLACE,      /* From the parent. The lists follow. */
	TREE_SIZE,       /* From a child: `size` and `weak`. */
	TREE_DETACH,     /* From a child. With `weak`, it has found the receiver slow. */
	TREE_RELEASE,    /* From the parent, which is one no longer. */
	TREE_KINDS
};

struct tree_message {
	uint32_t kind; /* enum tree_kind */
	file_id file;
	peer_id newcomer, failed;
	uint32_t size, hops;
	bool weak;
};

static void wire_tree_message(struct wire *wire, struct tree_message *message)
{
	wire_bounded(wire, &message->kind, TREE_KINDS - 1);
	wire_u64(wire, &message->file);
	wire_u32(wire, &message->newcomer);
	wire_u32(wire, &message->failed);
	wire_bounded(wire, &message->size, INT32_MAX / FILE_DEGREE_MAX);
	wire_bounded(wire, &message->hops, ADD_HOPS_MAX);
	wire_bool(wire, &message->weak);
	wire_require(wire, message->file != 0);
}

static struct fleet_message compose(const struct file_trees *trees, enum fleet_kind kind,
				    struct tree_message body)
{
	struct fleet_message message = fleet_message_new(trees->sender, kind);

	wire_tree_message(&message.body, &body);
	fleet_message_mention(&message, body.newcomer);
	return message;
}

static bool send_to(const struct file_trees *trees, peer_id to, struct tree_message body)
{
	struct fleet_message message = compose(trees, FLEET_TREE, body);

	return fleet_message_send(&message, to);
}

static bool is_weak(const struct file_trees *trees)
{
	return trees->env->now < trees->weak_until;
}

static peer_id edge_parent(const struct file_tree *tree)
{
	return tree->stage == TREE_PLACED && tree->edge_depth ? tree->ancestors[0] : 0;
}

struct file_tree *file_tree_find(const struct file_trees *trees, file_id file)
{
	struct eviction_item *item = eviction_queue_find(&trees->paths, file);

	return item ? item->detail : NULL;
}

static bool has_content(struct file_trees *trees, file_id file)
{
	struct inode inode;

	return replica_stat(trees->replica, file, &inode) == 0 && inode.held;
}

static void set_size_in_path_cache(struct file_trees *trees, file_id file, bool held)
{
	eviction_queue_protect(&trees->paths, eviction_queue_put(&trees->paths, file, !held), PROTECT_PINNED,
			       held);
}

static struct file_tree *find_or_add(struct file_trees *trees, file_id file)
{
	struct file_tree *tree = file_tree_find(trees, file);

	if (tree)
		return tree;
	tree = duplicate(&(struct file_tree){.file = file, .caches = has_content(trees, file)},
			 sizeof(*tree));
	set_size_in_path_cache(trees, file, tree->caches);
	eviction_queue_find(&trees->paths, file)->detail = tree;
	return tree;
}

void file_tree_note_content(struct file_trees *trees, file_id file, bool held)
{
	struct file_tree *tree = file_tree_find(trees, file);

	if (!tree)
		return;
	tree->caches = held;
	set_size_in_path_cache(trees, file, held);
}

/* Two of the eviction policies go by a file's place in its tree. */
static void note_change(struct file_trees *trees, const struct file_tree *tree)
{
	struct eviction_queue *queues[] = {&trees->paths, &trees->cache->queue};

	for (size_t i = 0; i < COUNT(queues); i++)
		if (eviction_queue_find(queues[i], tree->file))
			eviction_queue_link(queues[i], eviction_queue_find(queues[i], tree->file),
					    tree->stage != TREE_PLACED, tree->child_count > 0);
	id_map_set(&trees->unsettled, tree->file, 1);
}

uint32_t file_tree_size(const struct file_tree *tree)
{
	uint32_t size = 1;

	for (uint32_t i = 0; i < tree->child_count; i++)
		size += tree->children[i].size;
	return LESSER(size, INT32_MAX / FILE_DEGREE_MAX);
}

static void send_places(struct file_trees *trees, const struct file_tree *tree)
{
	peer_id ancestors[DEPTH_MAX] = {trees->env->self}, siblings[FILE_DEGREE_MAX];
	uint32_t depth = LESSER(tree->depth + 1, DEPTH_MAX), sibling_count = 0;

	if (tree->stage != TREE_PLACED)
		return;
	memcpy(ancestors + 1, tree->ancestors, (depth - 1) * sizeof(peer_id));
	for (uint32_t i = 0; i < tree->child_count; i++)
		if (!tree->children[i].weak)
			siblings[sibling_count++] = tree->children[i].peer;
	for (uint32_t i = 0; i < tree->child_count; i++) {
		struct fleet_message message = compose(
			trees, FLEET_TREE, (struct tree_message){.kind = TREE_PLACE, .file = tree->file});

		fleet_message_list(&message, ancestors, depth);
		fleet_message_list(&message, siblings, sibling_count);
		fleet_message_send(&message, tree->children[i].peer);
	}
}

static void set_place(struct file_trees *trees, struct file_tree *tree, const peer_id *ancestors,
		      uint32_t depth)
{
	if (tree->stage == TREE_PLACED && tree->depth == depth &&
	    memcmp(tree->ancestors, ancestors, depth * sizeof(peer_id)) == 0)
		return;
	if (tree->stage != TREE_PLACED)
		tree->reported_size = 1;
	tree->stage = TREE_PLACED;
	tree->hint = 0;
	tree->depth = depth;
	tree->ancestors = reallocate(tree->ancestors, depth + 1, sizeof(peer_id));
	memcpy(tree->ancestors, ancestors, depth * sizeof(peer_id));
	for (tree->edge_depth = 0;
	     tree->edge_depth < depth && view_is_edge(trees->env->view, ancestors[tree->edge_depth]);)
		tree->edge_depth++;
	trees->changes++;
	note_change(trees, tree);
	send_places(trees, tree);
}

/* The top's ancestors are those of its hosts that are members. */
static void become_top(struct file_trees *trees, struct file_tree *tree)
{
	peer_id ancestors[DEPTH_MAX] = {subscription_member(trees->subscription)};
	uint32_t depth = ancestors[0] != 0, from = 0;
	struct inode inode;
	const struct stream *stream = replica_stat(trees->replica, tree->file, &inode) == 0
					      ? streams_get(trees->streams, inode.stream)
					      : NULL;

	while (stream && depth && from < stream->tree.place.depth &&
	       stream->tree.place.ancestors[from++] != ancestors[0])
		continue;
	while (stream && depth && from < stream->tree.place.depth)
		ancestors[depth++] = stream->tree.place.ancestors[from++];
	tree->sibling_count = 0;
	set_place(trees, tree, ancestors, depth);
}

peer_id file_tree_parent(struct file_trees *trees, struct file_tree *tree)
{
	if (tree->stage == TREE_PLACED && !tree->edge_depth && subscription_member(trees->subscription))
		become_top(trees, tree);
	return tree->stage == TREE_PLACED && tree->depth ? tree->ancestors[0] : 0;
}

static usec round_trip(const struct file_trees *trees)
{
	const struct contact *host = contacts_find(trees->contacts, trees->subscription->host);

	return host ? host->round_trip : 0;
}

/* Try the next way to a place: the former ancestors, then the way that a walker came, and then the ring. */
static void send_add(struct file_trees *trees, struct file_tree *tree)
{
	struct tree_message add = {.kind = TREE_ADD,
				   .file = tree->file,
				   .newcomer = trees->env->self,
				   .failed = tree->failed,
				   .size = file_tree_size(tree),
				   .weak = is_weak(trees)};
	peer_id hint = tree->hint;

	tree->stage = TREE_ADDING;
	tree->due = trees->env->now + ADD_TIME + 16 * round_trip(trees);
	note_change(trees, tree);
	while (tree->ancestors_tried < ANCESTORS_TRIED_MAX && ++tree->ancestors_tried < tree->edge_depth)
		if (send_to(trees, tree->ancestors[tree->ancestors_tried], add))
			return;
	tree->hint = 0;
	if (hint && hint != tree->failed && send_to(trees, hint, add))
		return;
	if (tree->claims++ == CLAIMS_MAX) {
		become_top(trees, tree);
		return;
	}
	struct fleet_message claim = compose(trees, FLEET_CLAIM, add);
	struct buffer *bytes = fleet_message_finish(&claim);

	trees->ring_lookups++;
	ring_deliver(trees->ring, ring_point_of_id(tree->file), buffer_slice(bytes));
	buffer_unref(bytes);
}

static void begin_search(struct file_trees *trees, struct file_tree *tree, bool may_walk)
{
	tree->ancestors_tried = tree->claims = tree->sibling_count = 0;
	tree->unplaced_since = trees->env->now;
	tree->stage = TREE_WALKING;
	trees->changes++;
	if (!may_walk ||
	    walk_start(trees->walk, tree->file, trees->env->now + WALK_TIME + 8 * round_trip(trees)) != 0)
		send_add(trees, tree);
}

struct file_tree *file_tree_join(struct file_trees *trees, file_id file)
{
	struct file_tree *tree = find_or_add(trees, file);

	eviction_queue_use(&trees->paths, eviction_queue_find(&trees->paths, file));
	if (tree->stage == TREE_UNJOINED)
		begin_search(trees, tree, true);
	return tree;
}

void file_tree_leave_parent(struct file_trees *trees, struct file_tree *tree, bool slow)
{
	if (!edge_parent(tree))
		return;
	tree->failed = edge_parent(tree);
	send_to(trees, tree->failed,
		(struct tree_message){.kind = TREE_DETACH, .file = tree->file, .weak = slow});
	begin_search(trees, tree, false);
}

struct local_copy file_trees_look(struct file_trees *trees, file_id file)
{
	const struct file_tree *tree = file_tree_find(trees, file);

	if (!tree || tree->stage == TREE_UNJOINED)
		return (struct local_copy){.held = !is_weak(trees) && has_content(trees, file),
					   .parent = tree ? tree->hint : 0};
	if (tree->stage != TREE_PLACED)
		return (struct local_copy){.parent = tree->hint};
	return (struct local_copy){.held = tree->caches && !is_weak(trees),
				   .parent = edge_parent(tree),
				   .distance = tree->depth};
}

void file_trees_note_path(struct file_trees *trees, file_id file, peer_id parent)
{
	struct file_tree *tree = find_or_add(trees, file);

	if (tree->stage == TREE_UNJOINED || tree->stage == TREE_WALKING)
		tree->hint = parent;
}

void file_trees_end_walk(struct file_trees *trees, file_id file, bool found)
{
	struct file_tree *tree = file_tree_find(trees, file);

	if (!tree || tree->stage != TREE_WALKING)
		return;
	trees->walks_found += found;
	tree->hint = found ? tree->hint : 0;
	send_add(trees, tree);
}

static struct file_child *find_child(struct file_tree *tree, peer_id peer)
{
	for (uint32_t i = 0; i < tree->child_count; i++)
		if (tree->children[i].peer == peer)
			return &tree->children[i];
	return NULL;
}

static void drop_child(struct file_trees *trees, struct file_tree *tree, struct file_child *child)
{
	*child = tree->children[--tree->child_count];
	note_change(trees, tree);
	send_places(trees, tree);
}

static uint32_t degree_of(struct file_trees *trees, file_id file)
{
	struct inode inode;

	if (replica_stat(trees->replica, file, &inode) != 0)
		return LARGE_FILE_DEGREE;
	uint32_t degree = policy_in_force(trees->replica, trees->env->view, file).policy.degree;

	if (degree != POLICY_AUTO)
		return LESSER(degree, FILE_DEGREE_MAX);
	return inode.size >= LARGE_FILE ? LARGE_FILE_DEGREE : SMALL_FILE_DEGREE;
}

static void adopt(struct file_trees *trees, struct file_tree *tree, struct file_child *child,
		  const struct tree_message *add)
{
	*child = (struct file_child){.peer = add->newcomer, .size = GREATER(add->size, 1), .weak = add->weak};
	note_change(trees, tree);
	send_places(trees, tree);
}

/* A weak child gives way to a newcomer that is not. Returns false if the child that was chosen is out of
 * reach. */
static bool pass_down(struct file_trees *trees, struct file_tree *tree, const struct tree_message *add)
{
	struct file_child *chosen = tree->children;

	for (struct file_child *child = chosen + 1; child < tree->children + tree->child_count; child++)
		if (child->weak != chosen->weak ? child->weak != add->weak : child->size < chosen->size)
			chosen = child;
	if (chosen->weak && !add->weak) {
		send_to(trees, chosen->peer, (struct tree_message){.kind = TREE_RELEASE, .file = tree->file});
		adopt(trees, tree, chosen, add);
	} else if (send_to(trees, chosen->peer, *add)) {
		chosen->size = LESSER(chosen->size + add->size, INT32_MAX / FILE_DEGREE_MAX);
		chosen->passed_at = trees->env->now;
		note_change(trees, tree);
	} else {
		drop_child(trees, tree, chosen);
		return false;
	}
	return true;
}

static void receive_add(struct file_trees *trees, struct file_tree *tree, struct tree_message add)
{
	bool at_top = add.kind == TREE_ADD_AT_TOP;

	add.kind = TREE_ADD;
	if (add.hops++ == ADD_HOPS_MAX || add.newcomer == trees->env->self ||
	    !view_is_edge(trees->env->view, add.newcomer) ||
	    (tree->stage == TREE_PLACED && peers_include(tree->ancestors, tree->depth, add.newcomer)))
		return;
	if (tree->stage == TREE_UNJOINED)
		tree->caches |= tree->hint != 0;
	if (at_top && tree->stage != TREE_PLACED)
		become_top(trees, tree);
	else if (tree->stage == TREE_UNJOINED)
		begin_search(trees, tree, false);
	if (find_child(tree, add.newcomer)) {
		adopt(trees, tree, find_child(tree, add.newcomer), &add);
		return;
	}
	if (is_weak(trees) && !add.weak && edge_parent(tree) && send_to(trees, edge_parent(tree), add))
		return;
	while (tree->child_count >= degree_of(trees, tree->file))
		if (pass_down(trees, tree, &add))
			return;
	adopt(trees, tree, &tree->children[tree->child_count++], &add);
}

void file_tree_note_child(struct file_trees *trees, struct file_tree *tree, peer_id child)
{
	if (find_child(tree, child))
		return;
	if (tree->child_count < degree_of(trees, tree->file) && !is_weak(trees))
		receive_add(trees, tree,
			    (struct tree_message){
				    .kind = TREE_ADD, .file = tree->file, .newcomer = child, .size = 1});
	else
		send_to(trees, child, (struct tree_message){.kind = TREE_RELEASE, .file = tree->file});
}

/* Two subtrees that join each other at once make a cycle, which shows in the ancestors. */
static bool receive_place(struct file_trees *trees, peer_id from, file_id file, struct wire *body)
{
	struct file_tree *tree = file_tree_find(trees, file);
	peer_id ancestors[DEPTH_MAX], siblings[FILE_DEGREE_MAX];
	uint32_t depth = DEPTH_MAX, sibling_count = FILE_DEGREE_MAX;

	fleet_message_read_list(body, ancestors, &depth);
	fleet_message_read_list(body, siblings, &sibling_count);
	if (!wire_done(body) || !depth || ancestors[0] != from)
		return false;
	if (!tree || !(tree->stage == TREE_ADDING || edge_parent(tree) == from)) {
		send_to(trees, from, (struct tree_message){.kind = TREE_DETACH, .file = file});
	} else if (depth == DEPTH_MAX || peers_include(ancestors, depth, trees->env->self)) {
		send_to(trees, from, (struct tree_message){.kind = TREE_DETACH, .file = file});
		tree->edge_depth = 0;
		if (tree->stage == TREE_PLACED)
			begin_search(trees, tree, false);
	} else {
		tree->sibling_count = sibling_count;
		memcpy(tree->siblings, siblings, sibling_count * sizeof(peer_id));
		set_place(trees, tree, ancestors, depth);
	}
	return true;
}

static void send_size(struct file_trees *trees, struct file_tree *tree)
{
	tree->reported_size = file_tree_size(tree);
	if (edge_parent(tree))
		send_to(trees, edge_parent(tree),
			(struct tree_message){.kind = TREE_SIZE,
					      .file = tree->file,
					      .size = tree->reported_size,
					      .weak = is_weak(trees)});
}

static void receive_from_child(struct file_trees *trees, struct file_tree *tree, struct file_child *child,
			       const struct tree_message *message)
{
	bool was_weak = child->weak;

	if (message->kind == TREE_DETACH) {
		drop_child(trees, tree, child);
		if (message->weak) {
			trees->weak_until = trees->env->now + WEAK_TIME;
			send_size(trees, tree);
		}
		return;
	}
	child->size =
		GREATER(message->size, trees->env->now - child->passed_at < SIZE_SETTLING ? child->size : 1);
	child->weak = message->weak;
	note_change(trees, tree);
	if (was_weak != child->weak)
		send_places(trees, tree);
}

static void receive(struct file_trees *trees, peer_id from, const struct tree_message *message)
{
	struct file_tree *tree = file_tree_find(trees, message->file);

	if (message->kind == TREE_ADD || message->kind == TREE_ADD_AT_TOP) {
		receive_add(trees, find_or_add(trees, message->file), *message);
	} else if (!tree) {
		return;
	} else if (message->kind == TREE_TOP) {
		if (tree->stage != TREE_PLACED)
			become_top(trees, tree);
	} else if (message->kind == TREE_RELEASE) {
		tree->failed = edge_parent(tree) == from ? from : tree->failed;
		if (edge_parent(tree) == from)
			begin_search(trees, tree, false);
	} else if (find_child(tree, from)) {
		receive_from_child(trees, tree, find_child(tree, from), message);
	}
}

bool file_trees_receive(struct file_trees *trees, peer_id from, struct wire *body)
{
	struct tree_message message;

	wire_tree_message(body, &message);
	if (!body->failed && message.kind == TREE_PLACE)
		return receive_place(trees, from, message.file, body);
	if (wire_done(body))
		receive(trees, from, &message);
	return wire_done(body);
}

static bool tell(struct file_trees *trees, peer_id to, struct tree_message message, enum tree_kind kind)
{
	message.kind = kind;
	if (to != trees->env->self)
		return send_to(trees, to, message);
	receive(trees, to, &message);
	return true;
}

/* Deciding here, at one peer, is what keeps a crowd of newcomers from making many tops. */
bool file_trees_receive_claim(struct file_trees *trees, struct wire *body)
{
	struct tree_message add;

	wire_tree_message(body, &add);
	if (!wire_done(body) || !view_is_edge(trees->env->view, add.newcomer))
		return wire_done(body);
	const struct ring_entry *stored = ring_stored(trees->ring, add.file);
	struct ring_entry entry = stored ? *stored : (struct ring_entry){.id = add.file};

	if (entry.root && entry.root != add.failed && entry.root != add.newcomer &&
	    tell(trees, entry.root, add, TREE_ADD_AT_TOP))
		return true;
	entry.epoch++;
	entry.root = add.newcomer;
	ring_put(trees->ring, &entry);
	tell(trees, add.newcomer, add, TREE_TOP);
	return true;
}

void file_trees_forget(struct file_trees *trees, peer_id other)
{
	for (struct eviction_item *item = trees->paths.items; item; item = item->hh.next) {
		struct file_tree *tree = item->detail;

		if (find_child(tree, other))
			drop_child(trees, tree, find_child(tree, other));
		if (edge_parent(tree) == other)
			file_tree_leave_parent(trees, tree, false);
	}
}

static void leave(struct file_trees *trees, const struct file_tree *tree)
{
	if (edge_parent(tree))
		send_to(trees, edge_parent(tree),
			(struct tree_message){.kind = TREE_DETACH, .file = tree->file});
	for (uint32_t i = 0; i < tree->child_count; i++)
		send_to(trees, tree->children[i].peer,
			(struct tree_message){.kind = TREE_RELEASE, .file = tree->file});
	trees->changes++;
}

void file_trees_tick(struct file_trees *trees)
{
	struct id_map unsettled = trees->unsettled;
	struct eviction_item *item;

	trees->unsettled = (struct id_map){0};
	for (const struct id_map_entry *each = unsettled.entries; each; each = each->hh.next) {
		struct file_tree *tree = file_tree_find(trees, each->id);

		if (tree && tree->stage == TREE_ADDING && trees->env->now >= tree->due)
			send_add(trees, tree);
		else if (tree && tree->stage == TREE_ADDING)
			id_map_set(&trees->unsettled, tree->file, 1);
		else if (tree && tree->reported_size != file_tree_size(tree))
			send_size(trees, tree);
	}
	id_map_clear(&unsettled);
	while ((item = eviction_queue_victim(&trees->paths, 0))) {
		leave(trees, item->detail);
		eviction_queue_remove(&trees->paths, item);
	}
}

void file_trees_keep_cards(const struct file_trees *trees)
{
	struct address_book *book = trees->sender->book;

	for (const struct eviction_item *item = trees->paths.items; item; item = item->hh.next) {
		const struct file_tree *tree = item->detail;

		address_book_keep(book, tree->hint);
		for (uint32_t i = 0; i < tree->edge_depth; i++)
			address_book_keep(book, tree->ancestors[i]);
		for (uint32_t i = 0; i < tree->child_count; i++)
			address_book_keep(book, tree->children[i].peer);
		for (uint32_t i = 0; i < tree->sibling_count; i++)
			address_book_keep(book, tree->siblings[i]);
	}
}

static uint64_t paths_random(struct eviction_queue *queue)
{
	struct world *world = CONTAINER_OF(queue, struct file_trees, paths)->env->world;

	return world->random(world);
}

static void paths_removed(struct eviction_queue *queue, struct eviction_item *item)
{
	struct file_tree *tree = item->detail;

	(void)queue;
	free(tree->ancestors);
	free(tree);
}

void file_trees_open(struct file_trees *trees, enum eviction_policy policy, uint32_t paths)
{
	trees->paths =
		(struct eviction_queue){policy, paths, .random = paths_random, .removed = paths_removed};
}

void file_trees_close(struct file_trees *trees)
{
	eviction_queue_clear(&trees->paths);
	id_map_clear(&trees->unsettled);
}
