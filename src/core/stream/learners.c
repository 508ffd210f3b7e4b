/* Chooses learners among the partial peers. */
#include "core/stream/learners.h"

#include "core/runtime/budget.h"

#define CRAMPED_TIME SECONDS(600) /* Before a peer that ran out of room is recruited again. */

bool learner_role(const struct peer *peer, const struct stream *stream, peer_id other)
{
	return view_role(peer->view, other)->learns_streams && other != stream->config->home;
}

bool learner_low_on_space(const struct peer *peer, peer_id other)
{
	const struct contact *contact = contact_of(peer, other);

	return peer->now < contact->low_space_until ||
	       (peer_hears(peer, other) && contact->room < ROOM_RESERVED);
}

static bool at_hand(const struct peer *peer, const struct stream *stream, peer_id other)
{
	const struct child *child = tree_child(&stream->tree, other);

	return other != peer->self && view_may_keep(peer->view, other) && peer_hears(peer, other) &&
	       (!child || peer->now >= child->barred_until);
}

static bool drafted(const struct command *command, peer_id other)
{
	return peers_include(command->shadows, command->shadow_count, other) ||
	       peers_include(command->learners, command->learner_count, other);
}

static void draft(struct command *command, peer_id other)
{
	if (command->learner_count < SHADOWS_MAX)
		command->learners[command->learner_count++] = other;
}

/* The room that it has for each stream that it holds whole, counting this one. */
static uint64_t room_share(const struct peer *peer, peer_id other)
{
	uint32_t streams = 1;

	EACH_STREAM (peer, stream)
		streams += view_holds_whole(peer->view, stream->config, other);
	return contact_of(peer, other)->room / streams;
}

static peer_id roomiest(const struct peer *peer, const struct stream *stream, const struct command *command)
{
	uint32_t count = peer->view->member_count, first = peer_random(peer, count);
	uint64_t most = 0;
	peer_id chosen = 0;

	for (uint32_t i = 0; i < count; i++) {
		peer_id other = (first + i) % count + 1;

		if (!learner_role(peer, stream, other) || !at_hand(peer, stream, other) ||
		    learner_low_on_space(peer, other) || drafted(command, other))
			continue;
		uint64_t share = room_share(peer, other);

		if (share > most + most / 16) {
			most = share;
			chosen = other;
		}
	}
	return chosen;
}

/* Those that hold the stream now, or did as shadows, and have not been drafted as shadows. */
static peer_id candidate(const struct peer *peer, const struct stream *stream, const struct command *command,
			 uint32_t index)
{
	const struct stream_config *config = stream->config;
	peer_id other = index < config->shadow_count ? config->shadows[index]
						     : config->learners[index - config->shadow_count];

	return learner_role(peer, stream, other) && other != peer->self && !drafted(command, other) &&
			       view_member(peer->view, other)->state != MEMBER_REMOVED
		       ? other
		       : 0;
}

bool learners_choose(struct peer *peer, const struct stream *stream, uint32_t wanted, struct command *command)
{
	const struct stream_config *config = stream->config;
	uint32_t covered = 0, candidates = config->shadow_count + config->learner_count, same = 0;
	peer_id other;

	for (other = 1; other <= peer->view->member_count; other++)
		covered += learner_role(peer, stream, other)
				   ? drafted(command, other) && !learner_low_on_space(peer, other)
				   : at_hand(peer, stream, other);
	for (uint32_t i = 0; i < candidates; i++) {
		if (!(other = candidate(peer, stream, command, i)))
			continue;
		if (config_has_learner(config, other) && peer_hears(peer, other) &&
		    contact_of(peer, other)->room < ROOM_RESERVED)
			contact_of(peer, other)->low_space_until = peer->now + CRAMPED_TIME;
		if (covered < wanted && at_hand(peer, stream, other) && !learner_low_on_space(peer, other)) {
			draft(command, other);
			covered++;
		}
	}
	for (; covered < wanted && (other = roomiest(peer, stream, command)); covered++)
		draft(command, other);
	/* While copies are short, none is given up. */
	for (uint32_t i = 0; i < candidates && command->shadow_count < wanted; i++)
		if ((other = candidate(peer, stream, command, i)) &&
		    peer->now >= contact_of(peer, other)->low_space_until)
			draft(command, other);
	for (uint32_t i = 0; i < command->learner_count; i++)
		same += config_has_learner(config, command->learners[i]);
	return same < config->learner_count || same < command->learner_count;
}
