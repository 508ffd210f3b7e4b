/* Compares streams by the fills of their keepers, and plans new ones. */
#include "core/write/destination.h"

#include "core/stream/shadow_plan.h"

#define GROUPS_MAX 64                   /* Of one home and policy. */
#define OPEN_INTERVAL MILLISECONDS(500) /* A new stream has its shadows by then. */

static bool has_file(const struct destination_query *query, peer_id peer)
{
	return query->from && config_has_keeper(query->from, peer);
}

/* The fill that the file would give a partial peer. It is 0 if that has the file already. */
static uint32_t fill_with_file(const struct streams *streams, const struct destination_query *query,
			       peer_id peer)
{
	const struct view *view = streams->env->view;

	if (peer == query->avoided || view_member(view, peer)->draining)
		return FILL_UNUSABLE;
	if (has_file(query, peer))
		return 0;
	if (view_member(view, peer)->condition != CONDITION_WELL ||
	    (peer != streams->env->self &&
	     shadow_distance(contact_of(streams->contacts, peer)) > query->distance_max))
		return FILL_UNUSABLE;
	return space_fill(streams->space, query->loads, peer, query->bytes);
}

uint64_t destination_cost(struct destination destination)
{
	return ((uint64_t)destination.fill + destination.mean_fill) / 2;
}

bool destination_home_full(const struct view *view, const struct stream_config *config)
{
	return view_role(view, config->home)->learns_streams && view_may_keep(view, config->home) &&
	       view_member(view, config->home)->condition == CONDITION_FULL;
}

struct destination destination_assess(struct streams *streams, const struct destination_query *query,
				      const struct stream *stream)
{
	struct holders holders = space_holders(streams->env->view, stream->config);
	struct destination destination = {.stream = stream->id};

	if (!query->home_fixed && destination_home_full(streams->env->view, stream->config))
		destination.fill = FILL_UNUSABLE;
	for (uint32_t i = 0; i < holders.count; i++) {
		uint32_t fill = fill_with_file(streams, query, holders.peers[i]);

		destination.fill = GREATER(destination.fill, fill);
		destination.mean_fill += fill / holders.count;
		destination.copies += !has_file(query, holders.peers[i]);
	}
	return destination;
}

static bool is_better(const struct destination_query *query, struct destination a, struct destination b)
{
	if (query->from && a.copies != b.copies)
		return a.copies < b.copies;
	return destination_cost(a) < destination_cost(b);
}

struct destination destination_find(struct streams *streams, const struct destination_query *query,
				    uint32_t fill_limit)
{
	uint32_t copies = space_copies_possible(streams->space, query->policy);
	struct destination best = {.fill = FILL_UNUSABLE};

	EACH_LIVE_STREAM (streams, stream) {
		const struct stream_config *config = stream->config;

		if (config == query->from || !policy_equal(&config->policy, query->policy) ||
		    (query->home_fixed && config->home != query->home) || !root_in_reach(streams, config) ||
		    epoch_of(stream->applied) != stream->epoch || config->shadow_count + 1 < copies)
			continue;
		struct destination found = destination_assess(streams, query, stream);

		if (found.fill < fill_limit && (!best.stream || is_better(query, found, best)))
			best = found;
	}
	return best;
}

/* The partial peer that is best given the file next, or 0. The file's home is preferred among near equals. */
static peer_id choose_partial(const struct streams *streams, const struct destination_query *query,
			      const struct holders *chosen)
{
	const struct view *view = streams->env->view;
	uint32_t least = FILL_UNUSABLE;
	peer_id best = 0;

	for (peer_id peer = 1; peer <= view->member_count; peer++) {
		if (!view_may_keep(view, peer) || !view_role(view, peer)->learns_streams ||
		    !contacts_reach(streams->contacts, peer) ||
		    peers_include(chosen->peers, chosen->count, peer))
			continue;
		uint32_t fill = fill_with_file(streams, query, peer);

		if (fill != FILL_UNUSABLE && peer == query->home)
			fill -= LESSER(fill, FILL_TOLERANCE / 2);
		if (fill < least) {
			least = fill;
			best = peer;
		}
	}
	return best;
}

/* Choose the home and the learners of a new stream. Every root makes mirrors its shadows first, so partial
 * peers only make up the number. Returns the fill that this gives. */
static uint32_t plan_stream(const struct streams *streams, const struct destination_query *query,
			    struct command *command)
{
	const struct view *view = streams->env->view;
	uint32_t copies = space_copies_possible(streams->space, query->policy), mirrors = 0, fill = 0;
	struct holders partials = {0};

	for (peer_id peer = 1; peer <= view->member_count; peer++)
		if (view_is_fit(view, peer) && view_role(view, peer)->holds_everything &&
		    (mirrors++ == 0 || peer == query->home))
			command->peer = peer;
	if (query->home_fixed && view_role(view, query->home)->learns_streams)
		partials.peers[partials.count++] = query->home;
	while (mirrors + partials.count < copies) {
		peer_id next = choose_partial(streams, query, &partials);

		if (!next)
			return FILL_UNUSABLE;
		partials.peers[partials.count++] = next;
	}
	if (query->home_fixed || peers_include(partials.peers, partials.count, query->home))
		command->peer = query->home;
	else if (!command->peer)
		command->peer = partials.peers[0];
	for (uint32_t i = 0; i < partials.count; i++) {
		fill = GREATER(fill, fill_with_file(streams, query, partials.peers[i]));
		if (partials.peers[i] != command->peer && command->learner_count < SHADOWS_MAX)
			command->learners[command->learner_count++] = partials.peers[i];
	}
	return command->peer ? fill : FILL_UNUSABLE;
}

bool destination_open(struct streams *streams, const struct destination_query *query, uint32_t fill_limit,
		      usec *due)
{
	const struct view *view = streams->env->view;
	struct command command = {.kind = COMMAND_OPEN_STREAM, .policy = *query->policy};

	if (view->level < LEVEL_2 || plan_stream(streams, query, &command) >= fill_limit)
		return false;
	if (streams->env->now < *due)
		return true;
	for (; command.group < GROUPS_MAX; command.group++) {
		const struct stream_config *config = view_stream_config(
			view, view_find_stream(view, command.peer, &command.policy, command.group));

		if (config ? config->retired : view->stream_count < STREAMS_MAX) {
			*due = streams->env->now + OPEN_INTERVAL +
			       8 * contacts_voter_round_trip(streams->contacts);
			council_propose(streams->council, &command);
			return true;
		}
	}
	return false;
}
