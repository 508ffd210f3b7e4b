/* Demotes slow children, and steps down when asked to. */
#include "core/stream/migration.h"

#include "core/stream/stream.h"

/* A child is slow if its time exceeds this multiple of the time that it is compared with, plus the slack. */
#define SLOW_FACTOR 4
#define SENDING_SLACK MILLISECONDS(15)
#define WAITING_SLACK MILLISECONDS(150)
#define DEMOTE_AFTER_INTERVALS 4
/* The pause between demotions doubles while they follow each other closely, since they are then no cure. */
#define BACKOFF_MIN SECONDS(2)
#define BACKOFF_MAX SECONDS(600)
#define WEAK_TIME SECONDS(120)          /* A demoted peer is avoided as a parent for this long. */
#define REPARENT_TIME MILLISECONDS(500) /* For a peer to reach its new parent, plus some round trips. */

/* Whether records take much longer from the child to its children than from here to the child. */
static bool sends_slowly(const struct child *child)
{
	return child->meter.load.sending > SLOW_FACTOR * child->meter.transit + SENDING_SLACK;
}

/* Whether the window is full, and the child is much further behind than one of its siblings. */
static bool blocks_window(const struct tree *tree, const struct child *child)
{
	for (uint32_t i = 0; i < tree->child_count && tree->meter.blocked; i++)
		if (tree->children[i].window_waits &&
		    child->meter.wait > SLOW_FACTOR * tree->children[i].meter.wait + WAITING_SLACK)
			return true;
	return false;
}

void migration_review(struct stream *stream)
{
	struct tree *tree = &stream->tree;
	struct migration *migration = &tree->migration;

	for (struct child *child = tree->children; child < tree->children + tree->child_count; child++) {
		uint32_t *slow_intervals = &child->meter.slow_intervals;

		if (child->window_waits && child->height > 0 &&
		    (sends_slowly(child) || blocks_window(tree, child)))
			++*slow_intervals;
		else
			*slow_intervals -= *slow_intervals > 0;
		if (*slow_intervals < DEMOTE_AFTER_INTERVALS || stream->env->now < migration->backoff_until)
			continue;
		*slow_intervals = 0;
		migration->backoff = stream->env->now < migration->backoff_until + 8 * migration->backoff
					     ? LESSER(2 * migration->backoff, BACKOFF_MAX)
					     : BACKOFF_MIN;
		migration->backoff_until = stream->env->now + migration->backoff;
		if (stream->root_state) {
			stream->root_state->demoted = child->peer;
			stream->root_state->demoted_join_id = child->join_id;
			stream->root_state->demoted_until = stream->env->now + WEAK_TIME;
		}
		route_send(stream->routes, child->peer,
			   &(struct message){
				   .kind = MESSAGE_DEMOTE, .stream = stream->id, .join_id = child->join_id});
	}
}

static usec slowness(const struct child *child)
{
	return child->meter.load.sending + child->meter.wait;
}

static struct child *fastest_child(const struct env *env, const struct tree *tree)
{
	struct child *fastest = NULL;

	for (struct child *child = tree->children; child < tree->children + tree->child_count; child++)
		if (child->window_waits && !child->weak && !child->leaves_by &&
		    view_member(env->view, child->peer)->state == MEMBER_UP &&
		    (!fastest ||
		     (child->whole != fastest->whole ? child->whole : slowness(child) < slowness(fastest))))
			fastest = child;
	return fastest;
}

static usec reparent_deadline(const struct streams *streams, peer_id other)
{
	return streams->env->now + REPARENT_TIME + 4 * contact_of(streams->contacts, other)->round_trip;
}

/* Ask the child `promoted` to adopt up to `count` of its siblings, and first to move to `parent` unless that
 * is 0. */
static void promote(struct stream *stream, struct child *promoted, uint32_t count, peer_id parent)
{
	struct tree *tree = &stream->tree;
	struct message message = {.kind = MESSAGE_PROMOTE,
				  .stream = stream->id,
				  .join_id = promoted->join_id,
				  .promotion.parent = parent};
	struct promotion *promotion = &message.promotion;

	for (struct child *child = tree->children; child < tree->children + tree->child_count; child++) {
		if (child == promoted || child->leaves_by || promotion->count == count)
			continue;
		child->leaves_by = reparent_deadline(stream->streams, promoted->peer);
		promotion->children[promotion->count++] = child->peer;
	}
	if (parent)
		promoted->leaves_by = reparent_deadline(stream->streams, promoted->peer);
	route_send(stream->routes, promoted->peer, &message);
}

bool migration_step_down(struct stream *stream)
{
	struct tree *tree = &stream->tree;
	struct child *promoted = fastest_child(stream->env, tree);

	if (!promoted || !tree->parent)
		return false;
	promote(stream, promoted, DEGREE_MAX, tree->parent);
	tree_detach(stream);
	tree->add_due = promoted->leaves_by;
	return true;
}

/* The home must stay a child of the root, so it only gives up its children. So does a shadow with one child:
 * that child's own link may be the slow one, which looks the same from above, and it would become the shadow.
 */
static void receive_demotion(struct stream *stream)
{
	bool stays = stream->config->home == stream->env->self ||
		     (config_has_keeper(stream->config, stream->env->self) && stream->tree.child_count < 2);

	if (stays)
		tree_cut_children(stream);
	else if (!migration_step_down(stream))
		return;
	stream->streams->weak_until = stream->env->now + WEAK_TIME;
	env_log(stream->env, SEVERITY_INFO, "this peer holds up the files of %s, and %s",
		view_name(stream->env->view, stream->config->home),
		stays ? "gives up its children in their tree" : "moves to the bottom of their tree");
}

void migration_receive(struct stream *stream, peer_id from, const struct message *message)
{
	struct tree *tree = &stream->tree;

	if (message->kind == MESSAGE_REPARENT) {
		if (tree->parent && tree->parent != from &&
		    (from == stream->config->root || message->former_parent == tree->parent)) {
			tree_detach(stream);
			tree->migration.preferred_parent = from;
		}
	} else if (from != tree->parent || message->join_id != tree->join_id) {
		return;
	} else if (message->kind == MESSAGE_DEMOTE) {
		receive_demotion(stream);
	} else {
		if (message->promotion.parent)
			tree_detach(stream);
		tree->migration.preferred_parent = message->promotion.parent;
		tree->migration.former_parent = from;
		tree->migration.to_adopt = message->promotion;
		tree->migration.adopt_until = reparent_deadline(stream->streams, from);
	}
}

void migration_run(struct stream *stream)
{
	struct tree *tree = &stream->tree;
	struct migration *migration = &tree->migration;
	struct promotion *to_adopt = &migration->to_adopt;

	if (to_adopt->count == 0 || !tree->parent)
		return;
	uint32_t count = stream->env->now < migration->adopt_until ? to_adopt->count : 0;
	uint32_t wanted = tree_count_staying(tree) + count;
	struct child *promoted = fastest_child(stream->env, tree);

	to_adopt->count = 0;
	if (promoted && wanted > tree->place.degree)
		promote(stream, promoted, wanted - tree->place.degree, 0);
	for (uint32_t i = 0; i < count; i++)
		route_send(stream->routes, to_adopt->children[i],
			   &(struct message){.kind = MESSAGE_REPARENT,
					     .stream = stream->id,
					     .former_parent = migration->former_parent});
}
