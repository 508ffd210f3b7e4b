/* Chooses learners among the partial peers. */
#include "core/stream/learners.h"

#include "core/runtime/budget.h"

#define LOW_SPACE_TIME SECONDS(600) /* A learner that ran out of room is not chosen for this long. */

bool learner_capable(const struct stream *stream, peer_id other)
{
	return view_role(stream->env->view, other)->learns_streams && other != stream->config->home;
}

bool learner_low_on_space(const struct streams *streams, peer_id other)
{
	const struct contact *contact = contact_of(streams->contacts, other);

	return streams->env->now < contact->low_space_until ||
	       (contacts_hear(streams->contacts, other) && contact->room < ROOM_RESERVED);
}

static bool is_available(const struct stream *stream, peer_id other)
{
	const struct child *child = tree_child(&stream->tree, other);

	return other != stream->env->self && view_may_keep(stream->env->view, other) &&
	       contacts_hear(stream->contacts, other) &&
	       (!child || stream->env->now >= child->ineligible_until);
}

static bool is_proposed(const struct command *command, peer_id other)
{
	return peers_include(command->shadows, command->shadow_count, other) ||
	       peers_include(command->learners, command->learner_count, other);
}

static void add_learner(struct command *command, peer_id other)
{
	if (command->learner_count < SHADOWS_MAX)
		command->learners[command->learner_count++] = other;
}

/* The peer's free space for each stream that it holds whole, counting this one. */
static uint64_t room_share(const struct streams *streams, peer_id other)
{
	uint32_t count = 1;

	EACH_STREAM (streams, stream)
		count += view_holds_whole(streams->env->view, stream->config, other);
	return contact_of(streams->contacts, other)->room / count;
}

/* The available partial peer with the most room, or 0. Among near equals the choice is random. */
static peer_id choose_by_room(const struct stream *stream, const struct command *command)
{
	uint32_t count = stream->env->view->member_count, first = env_random(stream->env, count);
	uint64_t most = 0;
	peer_id chosen = 0;

	for (uint32_t i = 0; i < count; i++) {
		peer_id other = (first + i) % count + 1;

		if (!learner_capable(stream, other) || !is_available(stream, other) ||
		    learner_low_on_space(stream->streams, other) || is_proposed(command, other))
			continue;
		uint64_t share = room_share(stream->streams, other);

		if (share > most + most / 16) {
			most = share;
			chosen = other;
		}
	}
	return chosen;
}

/* The peer at `index` among the config's shadows and then its learners, if it is a partial peer that the
 * command does not list yet; or else 0. */
static peer_id existing_holder(const struct stream *stream, const struct command *command, uint32_t index)
{
	const struct stream_config *config = stream->config;
	peer_id other = index < config->shadow_count ? config->shadows[index]
						     : config->learners[index - config->shadow_count];

	return learner_capable(stream, other) && other != stream->env->self && !is_proposed(command, other) &&
			       view_member(stream->env->view, other)->state != MEMBER_REMOVED
		       ? other
		       : 0;
}

bool learners_choose(const struct stream *stream, uint32_t wanted, struct command *command)
{
	const struct stream_config *config = stream->config;
	uint32_t covered = 0, holders = config->shadow_count + config->learner_count, same = 0;
	peer_id other;

	for (other = 1; other <= stream->env->view->member_count; other++)
		covered +=
			learner_capable(stream, other)
				? is_proposed(command, other) && !learner_low_on_space(stream->streams, other)
				: is_available(stream, other);
	for (uint32_t i = 0; i < holders; i++) {
		if (!(other = existing_holder(stream, command, i)))
			continue;
		if (config_has_learner(config, other) && contacts_hear(stream->contacts, other) &&
		    contact_of(stream->contacts, other)->room < ROOM_RESERVED)
			contact_of(stream->contacts, other)->low_space_until =
				stream->env->now + LOW_SPACE_TIME;
		if (covered < wanted && is_available(stream, other) &&
		    !learner_low_on_space(stream->streams, other)) {
			add_learner(command, other);
			covered++;
		}
	}
	for (; covered < wanted && (other = choose_by_room(stream, command)); covered++)
		add_learner(command, other);
	/* While there are too few shadows, no partial peer gives up its copy. */
	for (uint32_t i = 0; i < holders && command->shadow_count < wanted; i++)
		if ((other = existing_holder(stream, command, i)) &&
		    stream->env->now >= contact_of(stream->contacts, other)->low_space_until)
			add_learner(command, other);
	for (uint32_t i = 0; i < command->learner_count; i++)
		same += config_has_learner(config, command->learners[i]);
	return same < config->learner_count || same < command->learner_count;
}
