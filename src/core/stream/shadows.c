/* Chooses shadows, proposes them, and moves them up to be children of the root. */
#include "core/stream/shadows.h"

#include "core/stream/learners.h"

#include <assert.h>

#define REJOIN_TIME MILLISECONDS(1500) /* For a shadow to be back among the root's children. */
/* A shadow that flushes this much later than the root is replaced. */
#define FLUSH_TIMEOUT SECONDS(10)
#define INELIGIBLE_TIME SECONDS(60) /* Such a shadow is not chosen again for this long. */
#define MOVE_UP_INTERVAL MILLISECONDS(300)

/* Whether the stream's home is another peer, and could take the stream back. */
static bool home_can_return(const struct stream *stream)
{
	return stream->config->home != stream->env->self &&
	       view_may_keep(stream->env->view, stream->config->home);
}

uint32_t root_shadows_wanted(const struct stream *stream)
{
	const struct stream_config *config = stream->config;
	uint32_t others = view_count_possible_keepers(stream->env->view) -
			  view_may_keep(stream->env->view, config->root);

	return LESSER(config->policy.shadows, others);
}

bool shadow_eligible(const struct stream *stream, const struct child *child)
{
	return child && child->bounded && view_may_keep(stream->env->view, child->peer) &&
	       stream->env->now >= child->ineligible_until &&
	       child->filled ==
		       (learner_capable(stream, child->peer) ? stream->config->revision : FILLED_PERMANENTLY);
}

/* The number of children that could be shadows without first being learners. */
static uint32_t count_mirror_candidates(const struct stream *stream)
{
	const struct tree *tree = &stream->tree;
	uint32_t count = 0;

	for (const struct child *child = tree->children; child < tree->children + tree->child_count; child++)
		count += child_is_shadow_candidate(stream->env, child) &&
			 member_may_keep(view_member(stream->env->view, child->peer)) &&
			 !learner_capable(stream, child->peer);
	return count;
}

bool root_needs_child(const struct stream *stream, peer_id other)
{
	const struct stream_config *config = stream->config;
	bool has_partial_shadow = false;

	if (config_has_shadow(config, other) || config_has_learner(config, other))
		return true;
	for (uint32_t i = 0; i < config->shadow_count; i++)
		has_partial_shadow |= learner_capable(stream, config->shadows[i]);
	return has_partial_shadow && view_may_keep(stream->env->view, other) &&
	       !learner_capable(stream, other) &&
	       count_mirror_candidates(stream) + !tree_child(&stream->tree, other) <= config->policy.shadows;
}

/* Whether the config's shadow at `index` can stay one. This also updates the times by which it is judged. */
static bool keeps_up(struct stream *stream, uint32_t index)
{
	peer_id shadow = stream->config->shadows[index];
	struct child *child = tree_child(&stream->tree, shadow);
	usec *kept_up_at = &stream->root_state->kept_up_at[index];

	if (!view_may_keep(stream->env->view, shadow))
		return root_leaving(stream->env) && view_count_possible_keepers(stream->env->view) == 0 &&
		       view_member(stream->env->view, shadow)->state == MEMBER_LEAVING;
	if (!child)
		return stream->env->now - *kept_up_at <
		       REJOIN_TIME + 4 * contact_of(stream->contacts, shadow)->round_trip;
	if (child->durable >= LESSER(child->flush_asked, stream->durable))
		child->flushed_at = stream->env->now;
	if (stream->env->now - child->flushed_at > FLUSH_TIMEOUT)
		child->ineligible_until = stream->env->now + INELIGIBLE_TIME;
	if (child->window_waits || child->has_progressed)
		*kept_up_at =
			child->window_waits ? stream->env->now : GREATER(*kept_up_at, child->progressed_at);
	return !child->needs_catchup && stream->env->now >= child->ineligible_until &&
	       stream->env->now - *kept_up_at <
		       REJOIN_TIME + 4 * contact_of(stream->contacts, shadow)->round_trip;
}

static void add_shadow(struct shadow_list *chosen, uint32_t most, peer_id peer)
{
	if (chosen->count < most && !peers_include(chosen->peers, chosen->count, peer))
		chosen->peers[chosen->count++] = peer;
}

/* Partial peers are shadows only if there are too few mirrors. A shadow that has stepped down in the tree, or
 * a partial peer that is short of room, comes last. */
enum rank { RANK_MIRROR, RANK_PARTIAL, RANK_LAST_RESORT };

static const enum rank best_first[] = {RANK_MIRROR, RANK_PARTIAL, RANK_LAST_RESORT};

static enum rank rank_of(const struct stream *stream, peer_id other)
{
	if (other == stream->root_state->demoted && config_has_shadow(stream->config, other))
		return RANK_LAST_RESORT;
	if (!learner_capable(stream, other))
		return RANK_MIRROR;
	return learner_low_on_space(stream->streams, other) ? RANK_LAST_RESORT : RANK_PARTIAL;
}

struct shadow_list shadows_choose(struct stream *stream)
{
	const struct stream_config *config = stream->config;
	const struct tree *tree = &stream->tree;
	bool home_ready = home_can_return(stream) && shadow_eligible(stream, tree_child(tree, config->home));
	uint32_t most = GREATER(config->policy.shadows, home_ready || root_leaving(stream->env));
	struct shadow_list chosen = {0};

	if (home_ready)
		add_shadow(&chosen, most, config->home);
	for (const enum rank *rank = best_first; rank < best_first + COUNT(best_first); rank++) {
		for (uint32_t i = 0; i < config->shadow_count; i++)
			if (rank_of(stream, config->shadows[i]) == *rank && keeps_up(stream, i))
				add_shadow(&chosen, most, config->shadows[i]);
		for (const struct child *child = tree->children;
		     child < tree->children + tree->child_count && chosen.count < most; child++)
			if (rank_of(stream, child->peer) == *rank && shadow_eligible(stream, child))
				add_shadow(&chosen, most, child->peer);
	}
	return chosen;
}

/* Fill the command with the chosen shadows, less any new ones that lack something stable, and with the
 * learners. Returns whether it differs from the stream's config. */
static bool build_proposal(const struct stream *stream, const struct shadow_list *chosen,
			   struct command *command)
{
	const struct stream_config *config = stream->config;
	position needed = GREATER(stream->stable, epoch_start(stream->epoch));
	uint32_t kept = 0;

	for (uint32_t i = 0; i < chosen->count; i++) {
		peer_id shadow = chosen->peers[i];
		bool known = config_has_shadow(config, shadow);

		if (known || tree_child(&stream->tree, shadow)->intact >= needed)
			command->shadows[command->shadow_count++] = shadow;
		kept += known;
	}
	bool learners_differ =
		stream->streams->has_learners &&
		learners_choose(stream, GREATER(config->policy.shadows, root_leaving(stream->env)), command);

	return learners_differ || kept < config->shadow_count || kept < command->shadow_count;
}

void shadows_propose(struct stream *stream, const struct shadow_list *chosen)
{
	struct root_state *root_state = stream->root_state;
	struct command command = {
		.kind = COMMAND_SHADOWS, .stream = stream->id, .revision = root_state->revision};

	assert(root_active(stream) && !root_state->successor);
	/* A proposal stands until the revision changes, since the council may still apply any copy of it. */
	if (!root_state->proposing && build_proposal(stream, chosen, &command)) {
		/* Any shadow may be made root, so a new one must already have all that is stable. */
		for (uint32_t i = 0; i < command.shadow_count; i++)
			assert(config_has_shadow(stream->config, command.shadows[i]) ||
			       tree_child(&stream->tree, command.shadows[i])->intact >= stream->stable);
		root_state->proposing = true;
		root_state->proposal = command;
		root_state->retry = (struct retry){0};
	}
	if (root_state->proposing && council_retry_due(stream->council, &root_state->retry))
		council_propose(stream->council, &root_state->proposal);
}

static bool may_move_up(const struct stream *stream, peer_id other)
{
	return other != stream->env->self && view_may_keep(stream->env->view, other) &&
	       contacts_hear(stream->contacts, other) && !tree_child(&stream->tree, other);
}

static peer_id choose_to_move_up(const struct stream *stream)
{
	uint32_t wanted = GREATER(root_shadows_wanted(stream), root_leaving(stream->env)), seen = 0;
	uint32_t usable = count_mirror_candidates(stream);
	peer_id chosen = 0;

	if (may_move_up(stream, stream->config->home))
		return stream->config->home;
	for (uint32_t i = 0; i < stream->config->learner_count; i++)
		if (may_move_up(stream, stream->config->learners[i]))
			return stream->config->learners[i];
	for (peer_id other = 1; other <= stream->env->view->member_count && usable < wanted; other++)
		if (may_move_up(stream, other) && !learner_capable(stream, other) &&
		    vector_get(&contact_of(stream->contacts, other)->applied, stream->id) >=
			    stream->log.base &&
		    env_random(stream->env, ++seen) == 0)
			chosen = other;
	return chosen;
}

void shadows_move_up(struct stream *stream)
{
	struct root_state *root_state = stream->root_state;

	if (stream->env->now < GREATER(root_state->move_up_due, root_state->active_since + MOVE_UP_INTERVAL))
		return;
	peer_id chosen = choose_to_move_up(stream);

	root_state->move_up_due = stream->env->now + TICK;
	if (!chosen)
		return;
	root_state->moving_up = chosen;
	if (chosen == root_state->demoted)
		root_state->demoted = 0;
	root_state->move_up_due =
		stream->env->now + MOVE_UP_INTERVAL + 2 * contact_of(stream->contacts, chosen)->round_trip;
	route_send(stream->routes, chosen, &(struct message){.kind = MESSAGE_REPARENT, .stream = stream->id});
}
