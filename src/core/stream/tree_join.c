/* Handles the messages that build a tree, and keeps it in shape. */
#include "core/stream/tree_join.h"

#include "core/stream/followers.h"
#include "core/stream/shadows.h"
#include "core/util/queueing_model.h"

#include <assert.h>

#define ADD_RETRY MILLISECONDS(400) /* Between repeats of an Add, plus some round trips. */
/* The count of replicas gets this long to settle, plus some round trips, before a peer checks its depth. */
#define DEPTH_CHECK_AFTER MILLISECONDS(300)
/* A tree with weak peers may have no better place. So after this many attempts a leaf stays for a while. */
#define DEPTH_RETRIES_MAX 3
#define DEPTH_RETRIES_PAUSE SECONDS(60)
#define RECOUNT_TIME SECONDS(3) /* For this long after an adoption, a lower count causes a new check. */
/* After a start, a peer waits up to this long for links to the peers that might adopt it. */
#define LINK_ALLOWANCE SECONDS(1)

static bool is_ancestor(const struct tree_place *place, peer_id peer)
{
	for (uint32_t i = 0; i < place->depth; i++)
		if (place->ancestors[i] == peer)
			return true;
	return false;
}

/* No window waits for a peer that is cut off, nor so for any below it. So only its like may be there. */
static bool may_lie_below(const struct stream *stream, peer_id lower, peer_id upper)
{
	return !view_cut_off(stream->env->view, stream->config, upper) ||
	       view_cut_off(stream->env->view, stream->config, lower);
}

static bool fits_below_a_child(const struct stream *stream, peer_id newcomer)
{
	for (uint32_t i = 0; i < stream->tree.child_count; i++)
		if (may_lie_below(stream, newcomer, stream->tree.children[i].peer))
			return true;
	return false;
}

/* Whether this node can adopt the newcomer. A root reserves a place for each shadow, and has one beyond the
 * degree for the peer that it will hand over to. */
static bool has_room(const struct stream *stream, peer_id newcomer)
{
	const struct stream_config *config = stream->config;
	uint32_t taken = tree_count_staying(&stream->tree);

	if (stream->tree.child_count == DEGREE_MAX || stream->tree.place.depth == DEPTH_MAX)
		return false;
	if (!stream->root_state)
		return taken < stream->tree.place.degree;
	if (newcomer == config->home || newcomer == stream->root_state->moving_up ||
	    root_needs_child(stream, newcomer))
		return true;
	for (uint32_t i = 0; i < config->shadow_count; i++)
		taken += view_may_keep(stream->env->view, config->shadows[i]) &&
			 config->shadows[i] != stream->root_state->demoted &&
			 !tree_child(&stream->tree, config->shadows[i]);
	return taken < stream->tree.place.degree;
}

static void adopt(struct env *env, struct tree *tree, const struct message *add)
{
	assert(tree->child_count < DEGREE_MAX);
	assert(add->add.newcomer != env->self && !tree_child(tree, add->add.newcomer));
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
							     .trailing_since = env->now,
							     .released_at = env->now,
							     .progressed_at = env->now,
							     .flushed_at = env->now};
}

static void send_place(struct stream *stream, struct child *child)
{
	struct message message = {.kind = MESSAGE_PLACE,
				  .stream = stream->id,
				  .join_id = child->join_id,
				  .place = tree_place_below(stream)};

	message.place.bounded &= child->bounded;
	route_send(stream->routes, child->peer, &message);
	child->knows_place = true;
	child->told_replicas = message.place.replicas;
	child->told_partials = message.place.partials;
}

static bool better_parent(const struct child *child, const struct child *than)
{
	bool poor = child->weak || child->leaves_by, other_poor = than->weak || than->leaves_by;

	return poor != other_poor ? other_poor : child->size < than->size;
}

static void pass_down(struct stream *stream, const struct message *add, bool at_random)
{
	struct tree *tree = &stream->tree;
	struct child *chosen = NULL;
	struct message passed = *add;

	for (uint32_t i = 0; i < tree->child_count; i++)
		if (may_lie_below(stream, add->add.newcomer, tree->children[i].peer) &&
		    (!chosen || (at_random ? env_random(stream->env, i + 1) == 0
					   : better_parent(&tree->children[i], chosen))))
			chosen = &tree->children[i];
	if (!chosen || add->add.hops == DEPTH_MAX)
		return;
	if (!chosen->knows_place)
		send_place(stream, chosen);
	chosen->size = LESSER(chosen->size + add->add.size, MEMBERS_MAX);
	chosen->adds++;
	passed.add.hops++;
	passed.add.replaces = 0;
	route_send(stream->routes, chosen->peer, &passed);
}

/* Cut off the child with the smallest subtree among those that do not hold the stream whole. Peers that hold
 * it whole form the top of the tree, so that no other peer has to relay all of the content. */
static void drop_partial_child(struct stream *stream)
{
	const struct tree *tree = &stream->tree;
	const struct child *chosen = NULL;

	for (const struct child *child = tree->children; child < tree->children + tree->child_count; child++)
		if (!child->whole && !view_takes_data(stream->env->view, stream->config, child->peer) &&
		    (!chosen || child->size < chosen->size))
			chosen = child;
	if (chosen)
		tree_cut(stream, chosen->peer);
}

/* Adopt the newcomer, or pass it to the child with the fewest descendants. Asking twice is harmless. An Add
 * that has failed before goes to a random child, since the usual one may be unable to reach the newcomer. */
static void receive_add(struct stream *stream, peer_id from, const struct message *message)
{
	struct tree *tree = &stream->tree;
	peer_id newcomer = message->add.newcomer;
	const struct member *member = view_member(stream->env->view, newcomer);
	struct child *known = tree_child(tree, newcomer);

	if (from == tree->parent && from != newcomer)
		tree->adds++;
	if (message->add.epoch != stream->epoch || (!stream->root_state && !tree->parent) || !member ||
	    !member_in_trees(member) || (message->add.whole && !stream->takes_data) ||
	    newcomer == stream->env->self || is_ancestor(&tree->place, newcomer) ||
	    !may_lie_below(stream, newcomer, stream->env->self) ||
	    (known && known->join_id == message->join_id))
		return;
	if (known)
		tree_cut(stream, newcomer); /* This Add may be the older of the two. */
	if (message->add.replaces)
		tree_cut(stream, message->add.replaces);
	if ((message->add.whole || !fits_below_a_child(stream, newcomer)) &&
	    contacts_reach(stream->contacts, newcomer) && !has_room(stream, newcomer))
		drop_partial_child(stream);
	if (has_room(stream, newcomer) && contacts_reach(stream->contacts, newcomer))
		adopt(stream->env, tree, message);
	else
		pass_down(stream, message, message->add.retried);
	if (stream->root_state && stream->root_state->moving_up == newcomer)
		stream->root_state->moving_up = 0;
}

static void schedule_depth_check(const struct streams *streams, struct tree *tree)
{
	if (tree->parent)
		tree->depth_check_due = streams->env->now + DEPTH_CHECK_AFTER +
					4 * contact_of(streams->contacts, tree->parent)->round_trip;
}

static void receive_place(struct stream *stream, peer_id from, const struct message *message)
{
	struct tree *tree = &stream->tree;

	if (message->join_id != tree->join_id || stream->root_state ||
	    (tree->parent && tree->parent != from)) {
		tree_send_disconnect(stream, from, MESSAGE_DETACH, message->join_id);
		return;
	}
	if (!tree->parent) {
		tree->parent = from;
		stream->streams->place_changes++;
		tree->adds = 0;
		tree->adopted_at = stream->env->now;
		tree->round_from = stream->window.top;
		schedule_depth_check(stream->streams, tree);
		tree->last_ack = (struct tree_ack){0};
		follow_resend_all(stream);
		for (uint32_t i = 0; i < tree->child_count; i++)
			tree->children[i].knows_place = false;
	}
	/* Over a slow link an Add is sent, and so counted, several times. */
	if (message->place.degree > tree->place.degree ||
	    (message->place.replicas < tree->place.replicas &&
	     stream->env->now - tree->adopted_at < RECOUNT_TIME))
		schedule_depth_check(stream->streams, tree);
	if (is_ancestor(&message->place, stream->env->self) || message->place.depth == DEPTH_MAX)
		tree_detach(stream); /* Orphans have adopted each other. */
	else
		tree_set_place(stream, &message->place);
}

void tree_receive_size(struct stream *stream, peer_id from, const struct message *message)
{
	struct message whole = {.join_id = message->join_id, .place = stream->tree.place};

	whole.place.replicas = GREATER(message->place.replicas, 1);
	whole.place.partials = message->place.partials;
	if (from == stream->tree.parent && message->join_id == stream->tree.join_id)
		receive_place(stream, from, &whole);
}

void tree_receive(struct stream *stream, peer_id from, const struct message *message)
{
	struct tree *tree = &stream->tree;
	struct child *child = tree_child(tree, from);

	switch (message->kind) {
	case MESSAGE_ADD:
		receive_add(stream, from, message);
		break;
	case MESSAGE_PLACE:
		receive_place(stream, from, message);
		break;
	case MESSAGE_DROP_CHILD:
		if (from == tree->parent && message->join_id == tree->join_id)
			tree_detach(stream);
		break;
	default:
		if (!child || child->join_id != message->join_id)
			break;
		tree_remove_child(stream, child);
		if (message->too_deep)
			schedule_depth_check(stream->streams, tree);
	}
}

static bool can_adopt(const struct stream *stream, peer_id other)
{
	return other && other != stream->env->self && contacts_hear(stream->contacts, other) &&
	       (!stream->takes_data || view_takes_data(stream->env->view, stream->config, other)) &&
	       may_lie_below(stream, stream->env->self, other) && !tree_child(&stream->tree, other) &&
	       view_version_reaches(contact_of(stream->contacts, other)->view, stream->streams->epochs_view);
}

static bool is_up_in_trees(const struct view *view, peer_id peer)
{
	return view_member(view, peer)->state == MEMBER_UP && member_in_trees(view_member(view, peer));
}

/* The peer to send an Add to, or 0. After a preferred parent, that is the root; failing that, the live
 * ancestor nearest to the root; failing that, any peer. */
static peer_id choose_add_receiver(const struct stream *stream, bool again)
{
	const struct tree_place *place = &stream->tree.place;
	peer_id root = stream->config->root, chosen = 0;
	uint32_t seen = 0;

	contacts_want(stream->contacts, root, ADD_RETRY);
	if (can_adopt(stream, stream->tree.migration.preferred_parent))
		return stream->tree.migration.preferred_parent;
	if (contacts_reach(stream->contacts, root))
		return can_adopt(stream, root) ? root : 0;
	for (uint32_t i = place->depth; i-- > 0 && !again;)
		if (can_adopt(stream, place->ancestors[i]))
			return place->ancestors[i];
	for (peer_id other = 1; other <= stream->env->view->member_count; other++)
		if (is_up_in_trees(stream->env->view, other) && can_adopt(stream, other) &&
		    env_random(stream->env, ++seen) == 0)
			chosen = other;
	return chosen;
}

static bool links_settled(const struct streams *streams)
{
	for (peer_id other = 1; other <= streams->env->view->member_count &&
				streams->env->now - streams->env->started < LINK_ALLOWANCE;
	     other++)
		if (is_up_in_trees(streams->env->view, other) && !contacts_reach(streams->contacts, other))
			return false;
	return true;
}

static void seek_parent(struct stream *stream)
{
	struct tree *tree = &stream->tree;
	bool again = tree->add_due != 0;

	if (stream->env->now < tree->add_due || !stream->session->id ||
	    !is_up_in_trees(stream->env->view, stream->env->self) ||
	    !view_root_present(stream->env->view, stream->config) || !links_settled(stream->streams))
		return;
	peer_id to = choose_add_receiver(stream, again);
	bool promoted = to == tree->migration.preferred_parent && to == tree->migration.to_adopt.parent &&
			stream->env->now < tree->migration.adopt_until;

	if (!to)
		return;
	tree->add_due = stream->env->now + ADD_RETRY + 4 * contact_of(stream->contacts, to)->round_trip;
	route_send(stream->routes, to,
		   &(struct message){.kind = MESSAGE_ADD,
				     .stream = stream->id,
				     .join_id = tree->join_id,
				     .add = {.received = stream_received(stream),
					     .retried = again && tree->adds_failed++ >= 2,
					     .epoch = stream->epoch,
					     .newcomer = stream->env->self,
					     .size = tree_size(tree),
					     .replaces = promoted ? tree->migration.former_parent : 0,
					     .weak = streams_weak(stream->streams),
					     .whole = stream->takes_data,
					     .applied = stream->applied}});
	tree->migration.preferred_parent = 0;
}

static void set_root_place(struct stream *stream)
{
	struct tree_place place = stream->tree.place;

	place.bounded = true;
	place.depth = 0;
	place.replicas = tree_size(&stream->tree);
	place.partials = tree_count_partials(stream);
	tuning_apply(stream, &place);
	tree_set_place(stream, &place);
}

void tree_run(struct stream *stream)
{
	struct tree *tree = &stream->tree;

	if (stream->root_state)
		set_root_place(stream);
	else if (!tree->parent)
		seek_parent(stream);
	else
		tree->adds_failed = 0;
	migration_run(stream);
	for (uint32_t i = 0; i < tree->child_count; i++)
		if (!tree->children[i].knows_place)
			send_place(stream, &tree->children[i]);
}

static bool may_stay_connected(const struct streams *streams, peer_id other)
{
	/* A peer that is down or has left in this view, but is heard, will be up in the next. */
	return contacts_reach(streams->contacts, other) &&
	       view_member(streams->env->view, other)->state != MEMBER_REMOVED;
}

/* A peer that is leaving passes its children on, and until then relays for them. */
static void leave_if_stopping(struct stream *stream)
{
	struct tree *tree = &stream->tree;

	if (stream->root_state ||
	    view_member(stream->env->view, stream->env->self)->state != MEMBER_LEAVING ||
	    migration_step_down(stream))
		return;
	if (tree->parent)
		tree_detach(stream);
	tree_cut_children(stream);
}

/* A node has more children than the degree when that has fallen, and a root also after it has taken in a
 * peer that it needs as a shadow. */
static void drop_excess_child(struct stream *stream)
{
	const struct stream_config *config = stream->config;
	const struct tree *tree = &stream->tree;
	const struct child *chosen = NULL;

	if (tree_count_staying(tree) <=
	    tree->place.degree + (stream->root_state && tree_child(tree, config->home)))
		return;
	for (const struct child *child = tree->children; child < tree->children + tree->child_count; child++)
		if ((!stream->root_state ||
		     (child->peer != config->home && !root_needs_child(stream, child->peer))) &&
		    (!chosen ||
		     (chosen->whole != child->whole
			      ? chosen->whole
			      : !chosen->needs_catchup && view_is_fit(stream->env->view, chosen->peer))))
			chosen = child;
	if (chosen)
		tree_cut(stream, chosen->peer);
}

/* A leaf that lies deeper than the tree needs rejoins. That happens because a repeated Add is counted twice
 * for a moment, or because a peer passed the Add on while its link to the newcomer was not up yet. */
static void check_depth(struct stream *stream)
{
	struct tree *tree = &stream->tree;

	if (!tree->parent || !tree->depth_check_due || stream->env->now < tree->depth_check_due)
		return;
	tree->depth_check_due = 0;
	bool deep = tree->place.depth > tree_least_height(tree->place.replicas, tree->place.degree);

	if (!deep || stream->env->now - tree->adopted_at >= DEPTH_RETRIES_PAUSE)
		tree->depth_retries = 0;
	if (!deep || tree->child_count || tree->depth_retries == DEPTH_RETRIES_MAX)
		return;
	tree->depth_retries++;
	tree->too_deep = true;
	tree_detach(stream);
	tree->too_deep = false;
}

void tree_tick(struct stream *stream)
{
	struct tree *tree = &stream->tree;

	if (tree->parent && !may_stay_connected(stream->streams, tree->parent))
		tree_detach(stream);
	for (uint32_t i = tree->child_count; i-- > 0;) {
		const struct child *child = &tree->children[i];

		if (!may_stay_connected(stream->streams, child->peer) ||
		    (child->whole && !stream->takes_data) ||
		    !may_lie_below(stream, child->peer, stream->env->self) ||
		    (child->leaves_by && stream->env->now >= child->leaves_by))
			tree_cut(stream, child->peer);
	}
	leave_if_stopping(stream);
	drop_excess_child(stream);
	check_depth(stream);
}
