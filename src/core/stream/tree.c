/* Keeps a node's place and children, and disconnects it from them and from its parent. */
#include "core/stream/tree.h"

#include "core/stream/followers.h"

#include <string.h>

#define SMALL_CHANGE 16 /* A change of less than one replica in so many can wait; see riders.h. */

struct child *tree_child(const struct tree *tree, peer_id peer)
{
	for (uint32_t i = 0; i < tree->child_count; i++)
		if (tree->children[i].peer == peer)
			return &tree->children[i];
	return NULL;
}

uint32_t tree_size(const struct tree *tree)
{
	uint32_t size = 1;

	for (uint32_t i = 0; i < tree->child_count; i++)
		size += tree->children[i].size;
	return LESSER(size, MEMBERS_MAX);
}

uint32_t tree_count_partials(const struct stream *stream)
{
	uint32_t count = !stream->takes_data;

	for (uint32_t i = 0; i < stream->tree.child_count; i++)
		count += stream->tree.children[i].partials;
	return LESSER(count, MEMBERS_MAX);
}

uint32_t tree_height(const struct tree *tree)
{
	uint32_t height = 0;

	for (uint32_t i = 0; i < tree->child_count; i++)
		height = GREATER(height, tree->children[i].height + 1);
	return LESSER(height, DEPTH_MAX);
}

uint32_t tree_count_staying(const struct tree *tree)
{
	uint32_t count = 0;

	for (uint32_t i = 0; i < tree->child_count; i++)
		count += !tree->children[i].leaves_by;
	return count;
}

void tree_send_disconnect(const struct stream *stream, peer_id to, enum message_kind kind, uint64_t join_id)
{
	route_send(stream->routes, to,
		   &(struct message){.kind = kind,
				     .stream = stream->id,
				     .join_id = join_id,
				     .too_deep = stream->tree.too_deep});
}

static bool is_near(uint32_t count, uint32_t told, uint32_t replicas)
{
	return SMALL_CHANGE * (GREATER(count, told) - LESSER(count, told)) < replicas;
}

void tree_set_place(struct stream *stream, const struct tree_place *place)
{
	struct tree *tree = &stream->tree;
	const struct tree_place *old = &tree->place;
	bool only_size = old->bounded == place->bounded && old->degree == place->degree &&
			 old->round == place->round && old->window == place->window &&
			 old->limit == place->limit && old->depth == place->depth &&
			 memcmp(old->ancestors, place->ancestors, place->depth * sizeof(peer_id)) == 0;

	if (only_size && old->replicas == place->replicas && old->partials == place->partials)
		return;
	if (old->round != place->round)
		tree->round_from = stream->window.top;
	tree->place = *place;
	stream->streams->place_changes++;
	for (struct child *child = tree->children; child < tree->children + tree->child_count; child++)
		child->knows_place &= only_size && stream->env->view->level >= LEVEL_2 &&
				      is_near(place->replicas, child->told_replicas, place->replicas) &&
				      is_near(place->partials, child->told_partials, place->replicas);
}

void tree_detach(struct stream *stream)
{
	struct tree *tree = &stream->tree;
	struct tree_place place = tree->place;

	if (tree->parent)
		tree_send_disconnect(stream, tree->parent, MESSAGE_DETACH, tree->join_id);
	tree->parent = 0;
	tree->join_id = stream->env->world->random(stream->env->world);
	tree->add_due = 0;
	tree->migration.preferred_parent = 0;
	place.bounded = false;
	tree_set_place(stream, &place);
	env_wake(stream->env, stream->env->now);
}

void tree_remove_child(struct stream *stream, struct child *child)
{
	struct id_map follows = child->follows;
	size_t after = (size_t)(stream->tree.children + --stream->tree.child_count - child);

	memmove(child, child + 1, after * sizeof(*child));
	follow_forget(stream, &follows);
}

void tree_cut(struct stream *stream, peer_id other)
{
	struct child *child = tree_child(&stream->tree, other);

	if (child) {
		tree_send_disconnect(stream, other, MESSAGE_DROP_CHILD, child->join_id);
		tree_remove_child(stream, child);
		stream->env->progress++;
	}
	if (stream->tree.parent == other)
		tree_detach(stream);
}

void tree_cut_children(struct stream *stream)
{
	for (uint32_t i = stream->tree.child_count; i-- > 0;)
		if (!stream->tree.children[i].leaves_by)
			tree_cut(stream, stream->tree.children[i].peer);
}

void tree_reset(struct stream *stream)
{
	stream->tree.parent = 0;
	while (stream->tree.child_count)
		tree_remove_child(stream, stream->tree.children);
	stream->tree.place = (struct tree_place){.replicas = 1, .degree = 1, .window = 1, .limit = 1};
	stream->tree.migration.to_adopt.count = 0;
	tree_detach(stream);
}

void tree_rewind(struct stream *stream)
{
	stream->catchup_source = 0;
	if (stream->tree.parent)
		stream->tree.rewind = true;
	else
		tree_detach(stream); /* An Add that is on its way names the old position. */
	env_wake(stream->env, stream->env->now);
}

struct tree_place tree_place_below(const struct stream *stream)
{
	const struct tree_place *own = &stream->tree.place;
	uint32_t above = stream->tree.parent ? LESSER(own->depth, DEPTH_MAX - 1) : 0;
	struct tree_place place = *own;

	place.depth = above + 1;
	place.ancestors[0] = stream->env->self;
	memcpy(place.ancestors + 1, own->ancestors, above * sizeof(peer_id));
	return place;
}

void tree_set_host(struct tree *tree, peer_id host, const struct tree_place *place)
{
	tree->parent = host;
	tree->place = *place;
}

void tree_lose_host(struct stream *stream)
{
	stream->tree.parent = 0;
	stream->tree.place.bounded = false;
	stream->pull.behind_since = 0;
}
