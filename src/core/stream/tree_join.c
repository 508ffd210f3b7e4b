/* Handles the messages that build a tree, and keeps it in shape. */
#include "core/stream/tree_join.h"

#include "core/peer/peer_state.h"
#include "core/stream/follow.h"
#include "core/stream/shadows.h"
#include "core/util/queueing_model.h"

#define ADD_RETRY MILLISECONDS(400)    /* Plus some round trips. */
#define REVIEW_AFTER MILLISECONDS(300) /* Plus some round trips, for the counts to settle. */
#define REVIEWS_MAX 3
#define RECOUNT_TIME SECONDS(3)   /* After an adoption. */
#define LINK_ALLOWANCE SECONDS(1) /* After a start, for links to those who might adopt this peer. */

static bool is_ancestor(const struct tree_place *place, peer_id peer)
{
	for (uint32_t i = 0; i < place->depth; i++)
		if (place->ancestors[i] == peer)
			return true;
	return false;
}

/* A root keeps a place for each shadow, and one beyond the degree for the peer it will hand over to. */
static bool has_room(const struct peer *peer, const struct stream *stream, peer_id newcomer)
{
	const struct stream_config *config = stream->config;
	uint32_t taken = tree_count_staying(&stream->tree);

	if (stream->tree.child_count == DEGREE_MAX || stream->tree.place.depth == DEPTH_MAX)
		return false;
	if (!stream->root_state)
		return taken < stream->tree.place.degree;
	if (newcomer == config->home || newcomer == stream->root_state->invited_child ||
	    (root_needs(peer, stream, newcomer) && newcomer != stream->root_state->demoted))
		return true;
	for (uint32_t i = 0; i < config->shadow_count; i++)
		taken += view_may_keep(peer->view, config->shadows[i]) &&
			 config->shadows[i] != stream->root_state->demoted &&
			 !tree_child(&stream->tree, config->shadows[i]);
	return taken < stream->tree.place.degree;
}

static void adopt(struct peer *peer, struct tree *tree, const struct message *add)
{
	tree->children = reallocate(tree->children, tree->child_count + 1, sizeof(*tree->children));
	tree->children[tree->child_count++] = (struct child){.peer = add->add.newcomer,
							     .join_id = add->join_id,
							     .size = GREATER(add->add.size, 1),
							     .sent = add->add.received,
							     .weak = add->add.weak,
							     .whole = add->add.whole,
							     .partials = !add->add.whole,
							     .meter.received = add->add.received,
							     .applied = add->add.applied,
							     .released = add->add.applied,
							     .trailing_since = peer->now,
							     .releasing = peer->now,
							     .progressed = peer->now,
							     .flushed = peer->now};
}

static void send_place(struct peer *peer, struct stream *stream, struct child *child)
{
	struct message message = {.kind = MESSAGE_PLACE,
				  .stream = stream->id,
				  .join_id = child->join_id,
				  .place = tree_place_below(peer, stream)};

	message.place.bounded &= child->bounded;
	route_send(peer, child->peer, &message);
	child->placed = true;
}

static bool better_parent(const struct child *child, const struct child *than)
{
	bool poor = child->weak || child->leaves_by, other_poor = than->weak || than->leaves_by;

	return poor != other_poor ? other_poor : child->size < than->size;
}

static void pass_down(struct peer *peer, struct stream *stream, const struct message *add, bool at_random)
{
	struct tree *tree = &stream->tree;
	struct child *smallest = NULL;
	struct message passed = *add;

	for (uint32_t i = 0; i < tree->child_count; i++)
		if (!smallest ||
		    (at_random ? peer_random(peer, i + 1) == 0 : better_parent(&tree->children[i], smallest)))
			smallest = &tree->children[i];
	if (!smallest || add->add.hops == DEPTH_MAX)
		return;
	if (!smallest->placed)
		send_place(peer, stream, smallest);
	smallest->size = LESSER(smallest->size + add->add.size, MEMBERS_MAX);
	smallest->adds++;
	passed.add.hops++;
	passed.add.replaces = 0;
	route_send(peer, smallest->peer, &passed);
}

/* Peers that hold all content form the top of the tree, so that no other has to relay all of it. */
static void make_way(struct peer *peer, struct stream *stream)
{
	const struct tree *tree = &stream->tree;
	const struct child *least = NULL;

	for (const struct child *child = tree->children; child < tree->children + tree->child_count; child++)
		if (!child->whole && !view_holds_whole(peer->view, stream->config, child->peer) &&
		    (!least || child->size < least->size))
			least = child;
	if (least)
		tree_cut(peer, stream, least->peer);
}

/* Adopt the newcomer, or pass it to the child with the fewest descendants. Asking twice is harmless.
 * `flag` marks an Add that has failed before, perhaps as those children cannot reach the newcomer. */
static void receive_add(struct peer *peer, struct stream *stream, peer_id from, const struct message *message)
{
	struct tree *tree = &stream->tree;
	peer_id newcomer = message->add.newcomer;
	const struct member *member = view_member(peer->view, newcomer);
	struct child *known = tree_child(tree, newcomer);

	if (from == tree->parent && from != newcomer)
		tree->adds++;
	if (message->add.epoch != stream->epoch || (!stream->root_state && !tree->parent) || !member ||
	    !member_in_trees(member) || (message->add.whole && !stream->whole) || newcomer == peer->self ||
	    is_ancestor(&tree->place, newcomer) || (known && known->join_id == message->join_id))
		return;
	if (known)
		tree_cut(peer, stream, newcomer); /* This Add may be the older of the two. */
	if (message->add.replaces) {
		tree_cut(peer, stream, message->add.replaces);
		if (stream->root_state)
			stream->root_state->demoted = message->add.replaces;
	}
	if (message->add.whole && peer_hears(peer, newcomer) && !has_room(peer, stream, newcomer))
		make_way(peer, stream);
	if (has_room(peer, stream, newcomer) && peer_hears(peer, newcomer))
		adopt(peer, tree, message);
	else
		pass_down(peer, stream, message, message->add.retried);
	if (stream->root_state && stream->root_state->invited_child == newcomer)
		stream->root_state->invited_child = 0;
}

static void plan_review(const struct peer *peer, struct tree *tree)
{
	if (tree->parent)
		tree->review_due = peer->now + REVIEW_AFTER + 4 * contact_of(peer, tree->parent)->round_trip;
}

static void receive_place(struct peer *peer, struct stream *stream, peer_id from,
			  const struct message *message)
{
	struct tree *tree = &stream->tree;

	if (message->join_id != tree->join_id || stream->root_state ||
	    (tree->parent && tree->parent != from)) {
		tree_tell(peer, stream, from, MESSAGE_DETACH, message->join_id);
		return;
	}
	if (!tree->parent) {
		tree->parent = from;
		peer->hosting.places++;
		tree->adds = 0;
		tree->adopted = peer->now;
		tree->round_from = stream->window.top;
		plan_review(peer, tree);
		tree->acked = (struct tree_ack){0};
		follow_restate(peer, stream);
		for (uint32_t i = 0; i < tree->child_count; i++)
			tree->children[i].placed = false;
	}
	/* Over a slow link an Add is sent, and so counted, several times. */
	if (message->place.degree > tree->place.degree ||
	    (message->place.replicas < tree->place.replicas && peer->now - tree->adopted < RECOUNT_TIME))
		plan_review(peer, tree);
	if (is_ancestor(&message->place, peer->self) || message->place.depth == DEPTH_MAX)
		tree_detach(peer, stream); /* Orphans have adopted each other. */
	else
		tree_set_place(peer, stream, &message->place);
}

void tree_receive(struct peer *peer, struct stream *stream, peer_id from, const struct message *message)
{
	struct tree *tree = &stream->tree;
	struct child *child = tree_child(tree, from);

	switch (message->kind) {
	case MESSAGE_ADD:
		receive_add(peer, stream, from, message);
		break;
	case MESSAGE_PLACE:
		receive_place(peer, stream, from, message);
		break;
	case MESSAGE_DROP_CHILD:
		if (from == tree->parent && message->join_id == tree->join_id)
			tree_detach(peer, stream);
		break;
	default:
		if (!child || child->join_id != message->join_id)
			break;
		tree_remove_child(peer, stream, child);
		if (message->too_deep)
			plan_review(peer, tree);
	}
}

static bool can_adopt(const struct peer *peer, const struct stream *stream, peer_id other)
{
	return other && other != peer->self && peer_hears(peer, other) &&
	       (!stream->whole || view_holds_whole(peer->view, stream->config, other)) &&
	       !tree_child(&stream->tree, other) &&
	       view_version_reaches(contact_of(peer, other)->view, peer->epochs_view);
}

static bool is_up_in_trees(const struct view *view, peer_id peer)
{
	return view_member(view, peer)->state == MEMBER_UP && member_in_trees(view_member(view, peer));
}

/* The root; failing that the live ancestor nearest to it; failing that any peer. */
static peer_id first_receiver(const struct peer *peer, const struct stream *stream, bool again)
{
	const struct tree_place *place = &stream->tree.place;
	peer_id root = stream->config->root, chosen = 0;
	uint32_t seen = 0;

	if (can_adopt(peer, stream, stream->tree.migration.preferred_parent))
		return stream->tree.migration.preferred_parent;
	if (peer_hears(peer, root))
		return can_adopt(peer, stream, root) ? root : 0;
	for (uint32_t i = place->depth; i-- > 0 && !again;)
		if (can_adopt(peer, stream, place->ancestors[i]))
			return place->ancestors[i];
	for (peer_id other = 1; other <= peer->view->member_count; other++)
		if (is_up_in_trees(peer->view, other) && can_adopt(peer, stream, other) &&
		    peer_random(peer, ++seen) == 0)
			chosen = other;
	return chosen;
}

static bool links_settled(const struct peer *peer)
{
	for (peer_id other = 1;
	     other <= peer->view->member_count && peer->now - peer->started < LINK_ALLOWANCE; other++)
		if (is_up_in_trees(peer->view, other) && !peer_hears(peer, other))
			return false;
	return true;
}

static void seek_parent(struct peer *peer, struct stream *stream)
{
	struct tree *tree = &stream->tree;
	bool again = tree->add_due != 0;

	if (peer->now < tree->add_due || !peer_session(peer) || !is_up_in_trees(peer->view, peer->self) ||
	    !view_root_present(peer->view, stream->config) || !links_settled(peer))
		return;
	peer_id to = first_receiver(peer, stream, again);
	bool promoted = to == tree->migration.preferred_parent && to == tree->migration.to_adopt.parent &&
			peer->now < tree->migration.adopt_until;

	if (!to)
		return;
	tree->add_due = peer->now + ADD_RETRY + 4 * contact_of(peer, to)->round_trip;
	route_send(peer, to,
		   &(struct message){.kind = MESSAGE_ADD,
				     .stream = stream->id,
				     .join_id = tree->join_id,
				     .add = {.received = stream_received(stream),
					     .retried = again && tree->adds_failed++ >= 2,
					     .epoch = stream->epoch,
					     .newcomer = peer->self,
					     .size = tree_size(tree),
					     .replaces = promoted ? tree->migration.former_parent : 0,
					     .weak = peer->now < peer->weak_until,
					     .whole = stream->whole,
					     .applied = stream->applied}});
	tree->migration.preferred_parent = 0;
}

static void set_root_place(struct peer *peer, struct stream *stream)
{
	struct tree_place place = stream->tree.place;

	place.bounded = true;
	place.depth = 0;
	place.replicas = tree_size(&stream->tree);
	place.partials = tree_partials(stream);
	tuning_apply(peer, stream, &place);
	tree_set_place(peer, stream, &place);
}

void tree_run(struct peer *peer, struct stream *stream)
{
	struct tree *tree = &stream->tree;

	if (stream->root_state)
		set_root_place(peer, stream);
	else if (!tree->parent)
		seek_parent(peer, stream);
	else
		tree->adds_failed = 0;
	migration_run(peer, stream);
	for (uint32_t i = 0; i < tree->child_count; i++)
		if (!tree->children[i].placed)
			send_place(peer, stream, &tree->children[i]);
}

static bool belongs(const struct peer *peer, peer_id other)
{
	/* One that is down or has left in this view, and is heard, is up in the next. */
	return peer_hears(peer, other) && view_member(peer->view, other)->state != MEMBER_REMOVED;
}

/* A peer that is leaving passes its children on, and until then relays for them. */
static void withdraw(struct peer *peer, struct stream *stream)
{
	struct tree *tree = &stream->tree;

	if (stream->root_state || view_member(peer->view, peer->self)->state != MEMBER_LEAVING ||
	    migration_step_down(peer, stream))
		return;
	if (tree->parent)
		tree_detach(peer, stream);
	for (uint32_t i = tree->child_count; i-- > 0;)
		if (!tree->children[i].leaves_by)
			tree_cut(peer, stream, tree->children[i].peer);
}

/* A node has more children than the degree when that has fallen, and a root also after it has taken in a
 * peer that it needs as a shadow. */
static void shed_surplus(struct peer *peer, struct stream *stream)
{
	const struct stream_config *config = stream->config;
	const struct tree *tree = &stream->tree;
	const struct child *least = NULL;

	if (tree_count_staying(tree) <=
	    tree->place.degree + (stream->root_state && tree_child(tree, config->home)))
		return;
	for (const struct child *child = tree->children; child < tree->children + tree->child_count; child++)
		if ((!stream->root_state ||
		     (child->peer != config->home && !root_needs(peer, stream, child->peer))) &&
		    (!least || (least->whole != child->whole
					? least->whole
					: child_usable(peer, least) &&
						  member_may_keep(view_member(peer->view, least->peer)))))
			least = child;
	if (least)
		tree_cut(peer, stream, least->peer);
}

/* An Add that is sent again is counted twice for a moment, and one can be passed by a peer whose link to
 * the newcomer is not up yet. A leaf that either has put too deep asks again. */
static void review_place(struct peer *peer, struct stream *stream)
{
	struct tree *tree = &stream->tree;

	if (!tree->parent || !tree->review_due || peer->now < tree->review_due)
		return;
	tree->review_due = 0;
	tree->too_deep = tree->child_count == 0 &&
			 tree->place.depth > least_height(tree->place.replicas, tree->place.degree) &&
			 tree->reviews_failed++ < REVIEWS_MAX;
	if (tree->too_deep)
		tree_detach(peer, stream);
	else
		tree->reviews_failed = 0;
	tree->too_deep = false;
}

void tree_tick(struct peer *peer, struct stream *stream)
{
	struct tree *tree = &stream->tree;

	if (tree->parent && !belongs(peer, tree->parent))
		tree_detach(peer, stream);
	for (uint32_t i = tree->child_count; i-- > 0;) {
		const struct child *child = &tree->children[i];

		if (!belongs(peer, child->peer) || (child->whole && !stream->whole) ||
		    (child->leaves_by && peer->now >= child->leaves_by))
			tree_cut(peer, stream, child->peer);
	}
	withdraw(peer, stream);
	shed_surplus(peer, stream);
	review_place(peer, stream);
}
