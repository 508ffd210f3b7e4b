/* Ranks the members as shadows of a stream. */
#include "core/stream/shadow_plan.h"

#define DISTANCE_STEP MILLISECONDS(2)
#define USUAL_FLUSH MILLISECONDS(20)     /* Flush times up to this vary with the load, and do not count. */
#define USUAL_LATENESS MILLISECONDS(200) /* The same for how late a mirror gets records. */
/* A peer that holds the stream already counts as this much nearer, and then as half as far. */
#define HOLDER_ADVANTAGE MILLISECONDS(6)
/* One that is in the plan counts as nearer by one such share. Otherwise the jitter of long paths changes the
 * plan before any peer of it has become a shadow. */
#define PLANNED_ADVANTAGE_SHARE 4

enum tier {
	TIER_HOME,
	TIER_MIRROR,
	TIER_UNREADY_MIRROR,
	TIER_PARTIAL,
	TIER_FILLING_PARTIAL,
	TIER_FULL_HOLDER,
	TIER_NONE
};
/* Among peers that are equally near, those with less left to do come first. */
enum standing {
	STANDING_SHADOW,
	STANDING_LEARNER,
	STANDING_CHILD,
	STANDING_PLANNED,
	STANDING_OTHER,
	STANDING_STEPPED_DOWN
};

struct candidate {
	peer_id peer;
	enum tier tier;
	uint32_t distance;
	enum standing standing;
	uint64_t room;
};

bool learner_capable(const struct stream *stream, peer_id other)
{
	return view_role(stream->env->view, other)->learns_streams && other != stream->config->home;
}

/* What the peer adds to an fsync. */
static uint32_t distance_at(const struct contact *contact, usec round_trip)
{
	usec delay = round_trip + GREATER(contact->store.flush_time - USUAL_FLUSH, 0) +
		     GREATER(contact->store.lateness - USUAL_LATENESS, 0);

	return (uint32_t)(LESSER(delay, SECONDS(3600)) / DISTANCE_STEP);
}

uint32_t shadow_distance(const struct contact *contact)
{
	return distance_at(contact, contact->least_round_trip);
}

bool shadow_plan_has(const struct stream *stream, peer_id other)
{
	return peers_include(stream->root_state->plan.peers, stream->root_state->plan.count, other);
}

bool shadow_plan_complete(const struct stream *stream)
{
	return stream->root_state->plan.count >=
	       view_shadows_asked(stream->env->view, &stream->config->policy);
}

static bool mirror_is_ready(const struct stream *stream, peer_id other)
{
	const struct contact *contact = contact_of(stream->contacts, other);
	const struct child *child = tree_child(&stream->tree, other);

	return config_has_shadow(stream->config, other) ||
	       (child ? !child->needs_catchup
		      : vector_get(&contact->applied, stream->id) >= stream->log.base);
}

static enum tier tier_of_partial(const struct stream *stream, peer_id other)
{
	struct space *space = stream->streams->space;

	if (space_is_exhausted(space, other, 0))
		return TIER_NONE;
	if (view_holds_whole(stream->env->view, stream->config, other))
		return space_is_full(space, other) ? TIER_FULL_HOLDER : TIER_PARTIAL;
	uint32_t fill = space_fill(space, space_loads(space), other, space_stream_cost(space, stream->id));

	return fill < FILL_ROOMY ? TIER_PARTIAL : fill < FILL_FULL ? TIER_FILLING_PARTIAL : TIER_NONE;
}

static bool has_stepped_down(const struct stream *stream, peer_id other)
{
	const struct root_state *root_state = stream->root_state;
	const struct child *child = tree_child(&stream->tree, other);

	return other == root_state->demoted && stream->env->now < root_state->demoted_until &&
	       (!child || child->join_id != root_state->demoted_join_id);
}

static enum tier tier_of(const struct stream *stream, peer_id other)
{
	if (other == stream->env->self || !view_is_fit(stream->env->view, other) ||
	    !contacts_reach(stream->contacts, other) ||
	    stream->env->now < contact_of(stream->contacts, other)->passed_over_until)
		return TIER_NONE;
	if (other == stream->config->home)
		return TIER_HOME;
	if (learner_capable(stream, other))
		return tier_of_partial(stream, other);
	return mirror_is_ready(stream, other) ? TIER_MIRROR : TIER_UNREADY_MIRROR;
}

static enum standing standing_of(const struct stream *stream, peer_id other)
{
	if (has_stepped_down(stream, other))
		return STANDING_STEPPED_DOWN;
	if (config_has_shadow(stream->config, other))
		return STANDING_SHADOW;
	if (config_has_learner(stream->config, other))
		return STANDING_LEARNER;
	if (!learner_capable(stream, other) && tree_child(&stream->tree, other))
		return STANDING_CHILD;
	return shadow_plan_has(stream, other) ? STANDING_PLANNED : STANDING_OTHER;
}

/* The peer's free space for each stream that it holds whole, counting this one. */
static uint64_t room_share(const struct streams *streams, peer_id other)
{
	uint32_t count = 1;

	EACH_LIVE_STREAM (streams, stream)
		count += view_holds_whole(streams->env->view, stream->config, other);
	return contact_of(streams->contacts, other)->room / count;
}

static struct candidate assess(const struct stream *stream, peer_id other)
{
	const struct contact *contact = contact_of(stream->contacts, other);
	struct candidate candidate = {other, tier_of(stream, other), shadow_distance(contact),
				      standing_of(stream, other), 0};

	if (candidate.standing == STANDING_SHADOW || candidate.standing == STANDING_LEARNER)
		candidate.distance -= LESSER(candidate.distance,
					     (candidate.distance + HOLDER_ADVANTAGE / DISTANCE_STEP + 1) / 2);
	else if (shadow_plan_has(stream, other))
		candidate.distance -= candidate.distance / PLANNED_ADVANTAGE_SHARE;
	else
		/* When all paths have grown longer, the minimum shows that sooner for some peers than for
		 * others. */
		candidate.distance =
			distance_at(contact, GREATER(contact->least_round_trip, contact->last_round_trip));
	return candidate;
}

/* Room is compared last, and only then worked out. A little more of it does not count. */
static bool comes_before(const struct streams *streams, struct candidate *a, struct candidate *b)
{
	if (a->tier != b->tier)
		return a->tier < b->tier;
	if (a->distance != b->distance)
		return a->distance < b->distance;
	if (a->standing != STANDING_OTHER || b->standing != STANDING_OTHER)
		return a->standing < b->standing;
	a->room = a->room ? a->room : room_share(streams, a->peer);
	b->room = b->room ? b->room : room_share(streams, b->peer);
	return a->room > b->room + b->room / 16;
}

/* A stream with no shadows needs one to be handed over. */
static uint32_t plan_size(const struct stream *stream)
{
	return GREATER(view_shadows_asked(stream->env->view, &stream->config->policy),
		       root_yields(stream) || tier_of(stream, stream->config->home) == TIER_HOME);
}

void shadow_plan_review(struct stream *stream)
{
	uint32_t members = stream->env->view->member_count, size = plan_size(stream), count = 0;
	/* Among equals the choice is random, so that the roots do not all choose the same peers. */
	uint32_t first = env_random(stream->env, members);
	struct candidate best[SHADOWS_MAX + 1];

	for (uint32_t i = 0; i < members; i++) {
		peer_id other = (first + i) % members + 1;

		if (!view_may_keep(stream->env->view, other))
			continue;
		struct candidate candidate = assess(stream, other);
		uint32_t at = count;

		if (candidate.tier == TIER_NONE)
			continue;
		for (; at > 0 && comes_before(stream->streams, &candidate, &best[at - 1]); at--)
			best[at] = best[at - 1];
		best[at] = candidate;
		count = LESSER(count + 1, size);
	}
	stream->root_state->plan.count = count;
	for (uint32_t i = 0; i < count; i++)
		stream->root_state->plan.peers[i] = best[i].peer;
	if (count >= size)
		stream->root_state->plan_complete_at = stream->env->now;
}

static void add_learner(const struct stream *stream, struct command *command, peer_id other)
{
	if (learner_capable(stream, other) && command->learner_count < SHADOWS_MAX &&
	    !peers_include(command->shadows, command->shadow_count, other) &&
	    !peers_include(command->learners, command->learner_count, other))
		command->learners[command->learner_count++] = other;
}

static void keep_copy(const struct stream *stream, struct command *command, peer_id other)
{
	const struct member *member = view_member(stream->env->view, other);

	if (other != stream->env->self && member->state != MEMBER_REMOVED &&
	    member->condition != CONDITION_FULL && !member->draining &&
	    !space_is_exhausted(stream->streams->space, other, 0))
		add_learner(stream, command, other);
}

bool shadow_plan_add_learners(const struct stream *stream, struct command *command)
{
	const struct stream_config *config = stream->config;
	const struct shadow_list *plan = &stream->root_state->plan;
	bool short_of_shadows =
		command->shadow_count < view_shadows_asked(stream->env->view, &config->policy);
	uint32_t same = 0;

	for (uint32_t i = 0; i < plan->count; i++)
		add_learner(stream, command, plan->peers[i]);
	/* While there are too few shadows, no partial peer gives up its copy. */
	for (uint32_t i = 0; i < config->shadow_count && short_of_shadows; i++)
		keep_copy(stream, command, config->shadows[i]);
	for (uint32_t i = 0; i < config->learner_count && short_of_shadows; i++)
		keep_copy(stream, command, config->learners[i]);
	for (uint32_t i = 0; i < command->learner_count; i++)
		same += config_has_learner(config, command->learners[i]);
	return same < config->learner_count || same < command->learner_count;
}
