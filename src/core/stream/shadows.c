/* Chooses shadows, proposes them, and moves them up to be children of the root. */
#include "core/stream/shadows.h"

#include "core/stream/shadow_plan.h"

#include <assert.h>

#define REJOIN_TIME MILLISECONDS(1500) /* For a shadow to be back among the root's children. */
/* A shadow that flushes this much later than the root is replaced. */
#define FLUSH_TIMEOUT SECONDS(10)
#define PASSED_OVER_TIME SECONDS(60) /* Such a shadow is not chosen again for this long. */
#define MOVE_UP_INTERVAL MILLISECONDS(300)

uint32_t root_shadows_wanted(const struct stream *stream)
{
	const struct view *view = stream->env->view;
	uint32_t asked = view_shadows_asked(view, &stream->config->policy), others = 0;

	for (peer_id other = 1; other <= view->member_count && others < asked; other++)
		others += other != stream->config->root && view_is_fit(view, other);
	return others;
}

/* The bytes of this root's records that the shadow had yet to apply when it reported its room. */
static uint64_t bytes_unreported(const struct stream *stream, peer_id shadow)
{
	const struct record_log *log = &stream->log;
	position applied = vector_get(&contact_of(stream->contacts, shadow)->applied, stream->id);

	return log->end_offset - log_offset(log, log_after(log, applied));
}

static bool reports_room(const struct stream *stream, peer_id other)
{
	return contact_of(stream->contacts, other)->store.margin && contacts_hear(stream->contacts, other);
}

/* What the shadow will have spare when it has applied all of this root's records. */
static int64_t shadow_spare(const struct stream *stream, peer_id shadow)
{
	return reports_room(stream, shadow) ? space_spare_now(stream->streams->space, shadow) -
						      (int64_t)bytes_unreported(stream, shadow)
					    : INT64_MAX;
}

static bool fills_volume(const struct stream *stream)
{
	struct shadow_list full = {0};

	for (uint32_t i = 0; i < stream->config->shadow_count; i++)
		if (shadow_spare(stream, stream->config->shadows[i]) < (int64_t)WRITE_MAX)
			full.peers[full.count++] = stream->config->shadows[i];
	return space_volume_full_with(stream->streams->space, full.peers, full.count);
}

/* Whether the stream may go on without a shadow that is full. A partial peer would rather have single files
 * moved off it, so it is given up only if others can take its place, or if it is about to stall. */
static bool can_do_without(const struct stream *stream, peer_id shadow)
{
	struct space *space = stream->streams->space;

	if (stream->config->shadow_count < view_min_copies(stream->env->view))
		return false;
	if (view_role(stream->env->view, shadow)->holds_everything)
		return !fills_volume(stream);
	return (shadow_plan_complete(stream) && !shadow_plan_has(stream, shadow) &&
		space_can_replace(space, shadow)) ||
	       (space_is_exhausted(space, shadow, 0) && space_does_without(space, shadow));
}

int64_t root_spare(const struct stream *stream)
{
	struct disk *disk = stream->env->disk;
	int64_t least = (int64_t)LESSER(disk->room(disk), SPACE_MAX) - (int64_t)disk->margin;

	for (uint32_t i = 0; i < stream->config->shadow_count; i++) {
		peer_id shadow = stream->config->shadows[i];
		int64_t spare = shadow_spare(stream, shadow);

		if (spare < LESSER(least, (int64_t)WRITE_MAX) && !can_do_without(stream, shadow))
			least = spare;
	}
	return least;
}

/* A full shadow has a part of its margin left for the root's writes. This is true before that is used up. */
static bool about_to_stall(const struct stream *stream, peer_id shadow)
{
	return reports_room(stream, shadow) && space_is_full(stream->streams->space, shadow) &&
	       space_is_exhausted(stream->streams->space, shadow, bytes_unreported(stream, shadow)) &&
	       can_do_without(stream, shadow);
}

static bool starves_writes(const struct stream *stream, peer_id shadow)
{
	return root_starved(stream) && shadow_spare(stream, shadow) < (int64_t)WRITE_MAX &&
	       space_does_without(stream->streams->space, shadow);
}

bool shadow_ready(const struct stream *stream, const struct child *child)
{
	return child && child->bounded && view_may_keep(stream->env->view, child->peer) &&
	       stream->env->now >= contact_of(stream->contacts, child->peer)->passed_over_until &&
	       child->filled == stream_filled_revision(root_handover_view(stream), stream->id, child->peer);
}

static bool may_become_shadow(const struct stream *stream, peer_id other)
{
	return view_is_fit(stream->env->view, other) &&
	       shadow_ready(stream, tree_child(&stream->tree, other));
}

bool root_needs_child(const struct stream *stream, peer_id other)
{
	return config_has_shadow(stream->config, other) || config_has_learner(stream->config, other) ||
	       (shadow_plan_has(stream, other) && tree_child(&stream->tree, other));
}

/* Whether the config's shadow at `index` can stay one. This also updates the times by which it is judged. */
static bool keeps_up(struct stream *stream, uint32_t index)
{
	peer_id shadow = stream->config->shadows[index];
	const struct member *member = view_member(stream->env->view, shadow);
	struct contact *contact = contact_of(stream->contacts, shadow);
	struct child *child = tree_child(&stream->tree, shadow);
	usec *kept_up_at = &stream->root_state->kept_up_at[index], now = stream->env->now;

	if (!view_may_keep(stream->env->view, shadow))
		return root_leaving(stream->env) && view_count_possible_keepers(stream->env->view) == 0 &&
		       member->state == MEMBER_LEAVING;
	if (member->condition == CONDITION_BEHIND || member->condition == CONDITION_SLOW_DISK ||
	    about_to_stall(stream, shadow))
		return false;
	if (child) {
		if (child->durable >= LESSER(child->flush_asked, stream->durable))
			child->flushed_at = now;
		if ((now - child->flushed_at > FLUSH_TIMEOUT && !child->needs_catchup) ||
		    starves_writes(stream, shadow))
			contact->passed_over_until = now + PASSED_OVER_TIME;
		if (child->window_waits || child->excused)
			*kept_up_at = now;
		else if (child->has_progressed)
			*kept_up_at = GREATER(*kept_up_at, child->progressed_at);
		if (child->needs_catchup || now < contact->passed_over_until)
			return false;
	}
	return now - *kept_up_at < REJOIN_TIME + 4 * contact->round_trip;
}

static void add_shadow(struct shadow_list *chosen, uint32_t most, peer_id peer)
{
	if (chosen->count < most && !peers_include(chosen->peers, chosen->count, peer))
		chosen->peers[chosen->count++] = peer;
}

static bool may_stay(const struct stream *stream, peer_id other)
{
	for (uint32_t i = 0; i < stream->config->shadow_count; i++)
		if (stream->config->shadows[i] == other)
			return stream->root_state->may_stay[i];
	return false;
}

/* The members besides the root that are up and will remain, whether or not they are well. */
static uint32_t count_remaining(const struct stream *stream)
{
	const struct view *view = stream->env->view;
	uint32_t count = 0;

	for (peer_id other = 1; other <= view->member_count; other++)
		count += other != stream->env->self && view_may_keep(view, other) &&
			 !view_member(view, other)->draining;
	return count;
}

struct shadow_list shadows_choose(struct stream *stream)
{
	const struct view *view = stream->env->view;
	const struct stream_config *config = stream->config;
	const struct shadow_list *plan = &stream->root_state->plan;
	const struct tree *tree = &stream->tree;
	bool home_returns = config_has_shadow(config, config->home) ? view_is_fit(view, config->home)
								    : may_become_shadow(stream, config->home);
	uint32_t most =
		GREATER(view_shadows_asked(view, &config->policy), root_yields(stream) || home_returns);
	struct shadow_list chosen = {0};

	for (uint32_t i = 0; i < config->shadow_count; i++)
		stream->root_state->may_stay[i] = keeps_up(stream, i);
	for (uint32_t i = 0; i < plan->count; i++)
		if (may_stay(stream, plan->peers[i]) ||
		    (!config_has_shadow(config, plan->peers[i]) && may_become_shadow(stream, plan->peers[i])))
			add_shadow(&chosen, most, plan->peers[i]);
	for (uint32_t i = 0; i < config->shadow_count; i++)
		if (may_stay(stream, config->shadows[i]) && view_is_fit(view, config->shadows[i]))
			add_shadow(&chosen, most, config->shadows[i]);
	for (uint32_t i = 0; i < tree->child_count && chosen.count < most; i++)
		if (may_become_shadow(stream, tree->children[i].peer) &&
		    !about_to_stall(stream, tree->children[i].peer))
			add_shadow(&chosen, most, tree->children[i].peer);
	for (uint32_t i = 0; i < config->shadow_count; i++)
		if (may_stay(stream, config->shadows[i]) &&
		    (!view_member(view, config->shadows[i])->draining ||
		     chosen.count < count_remaining(stream)))
			add_shadow(&chosen, most, config->shadows[i]);
	return chosen;
}

/* Whether a child has records that this root's history leaves out, in an epoch that is not stable yet. It can
 * give them up only once that epoch is, so nothing may wait for the child before then. */
static bool child_awaits_stability(const struct stream *stream)
{
	const struct tree *tree = &stream->tree;
	struct epoch_begin next;

	for (const struct child *child = tree->children; child < tree->children + tree->child_count; child++)
		if (child->needs_catchup &&
		    stream_next_epoch(stream->replica, stream->id, epoch_of(child->applied), &next) &&
		    next.previous < child->applied && stream->stable <= next.previous)
			return true;
	return false;
}

/* A keeper stages all the content of a catch-up, and may lack the room. It can catch up once it is none. */
static bool is_stuck_in_catchup(const struct stream *stream, peer_id shadow)
{
	const struct child *child = tree_child(&stream->tree, shadow);

	return child && child->needs_catchup &&
	       view_member(stream->env->view, shadow)->condition == CONDITION_FULL;
}

/* Fill the command with the chosen shadows, and with the learners. A new shadow that lacks something stable
 * is left out, and a present one keeps that place. The present ones also stay, whatever their state, as far
 * as the volume's least number of copies needs them. Returns whether this differs from the stream's config.
 */
static bool build_proposal(const struct stream *stream, const struct shadow_list *chosen,
			   struct command *command)
{
	const struct stream_config *config = stream->config;
	position needed = GREATER(stream->stable, epoch_start(stream->epoch));
	struct shadow_list list = {0};
	uint32_t kept = 0, least = view_min_copies(stream->env->view) - 1;

	for (uint32_t i = 0; i < chosen->count; i++)
		if (config_has_shadow(config, chosen->peers[i]) ||
		    tree_child(&stream->tree, chosen->peers[i])->intact >= needed)
			add_shadow(&list, chosen->count, chosen->peers[i]);
	for (uint32_t i = 0; i < config->shadow_count; i++)
		if (may_stay(stream, config->shadows[i]))
			add_shadow(&list, chosen->count, config->shadows[i]);
	for (uint32_t i = 0;
	     i < config->shadow_count && list.count < least && !child_awaits_stability(stream); i++)
		if (!is_stuck_in_catchup(stream, config->shadows[i]))
			add_shadow(&list, least, config->shadows[i]);
	for (uint32_t i = 0; i < list.count; i++) {
		command->shadows[command->shadow_count++] = list.peers[i];
		kept += config_has_shadow(config, list.peers[i]);
	}
	bool learners_differ = stream->streams->has_learners && shadow_plan_add_learners(stream, command);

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

/* A random peer of the plan that is no child, or 0. A partial peer must be a learner first. */
static peer_id choose_to_move_up(const struct stream *stream)
{
	const struct shadow_list *plan = &stream->root_state->plan;
	peer_id chosen = 0;
	uint32_t seen = 0;

	for (uint32_t i = 0; i < plan->count; i++)
		if (!tree_child(&stream->tree, plan->peers[i]) &&
		    view_holds_whole(stream->env->view, stream->config, plan->peers[i]) &&
		    env_random(stream->env, ++seen) == 0)
			chosen = plan->peers[i];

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

	root_state->move_up_due =
		stream->env->now + MOVE_UP_INTERVAL + 2 * contact_of(stream->contacts, chosen)->round_trip;
	route_send(stream->routes, chosen, &(struct message){.kind = MESSAGE_REPARENT, .stream = stream->id});
}
