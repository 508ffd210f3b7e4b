/* A root's dealings with partial peers. Where mirrors are too few to be its shadows, it has the council enter
 * partial peers as recruits, which fetch all of the stream and can then become shadows. */
#include "core/peer/state.h"

#define CRAMPED_TIME SECONDS(600)      /* Before a peer that ran out of room is recruited again. */
#define ROOM_TIGHT (4 * ROOM_RESERVED) /* With less, new files go elsewhere if they can. */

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

static uint64_t room_of(const struct peer *peer, peer_id other)
{
	if (other == peer->self)
		return cache_room(peer);
	return peer_hears(peer, other) ? contact_of(peer, other)->room : UINT64_MAX;
}

/* The least room among the partial peers that would keep a file with this home. */
static uint64_t room_at(const struct peer *peer, peer_id home, const struct policy *policy)
{
	const struct stream_config *config =
		view_stream_config(peer->view, view_find_stream(peer->view, home, policy));
	uint64_t least = room_of(peer, home);

	for (uint32_t i = 0; config && i < config->shadow_count; i++)
		if (view_role(peer->view, config->shadows[i])->learns_streams)
			least = LESSER(least, room_of(peer, config->shadows[i]));
	return least;
}

peer_id home_with_room(const struct peer *peer, peer_id home, const struct policy *policy)
{
	if (!view_role(peer->view, home)->learns_streams || room_at(peer, home, policy) >= ROOM_TIGHT)
		return home;
	uint64_t most = room_at(peer, home, policy) + ROOM_RESERVED / 2;

	for (peer_id other = 1; other <= peer->view->member_count; other++) {
		if (view_may_keep(peer->view, other) && peer_hears(peer, other) &&
		    room_at(peer, other, policy) > most) {
			most = room_at(peer, other, policy);
			home = other;
		}
	}
	return home;
}

static bool all_intact(const struct stream *stream, const peer_id *peers, uint32_t count, position at)
{
	for (uint32_t i = 0; i < count; i++)
		if (!tree_child(&stream->tree, peers[i]) || tree_child(&stream->tree, peers[i])->intact < at)
			return false;
	return true;
}

/* A mark needs all that the root has seen, the arrivals of files included. Once every keeper has applied it
 * and lacked nothing, those files are kept. Any later shadow must have the mark, and lack nothing. */
void confirmation_answer(struct peer *peer, struct stream *stream, peer_id asker)
{
	struct root_state *root_state = stream->root_state;

	if (!root_may_write(peer, stream) || !peer_readable(peer) ||
	    root_state->confirm_mark > stream->stable)
		return;
	if (root_state->confirm_mark && stream->intact >= root_state->confirm_mark &&
	    all_intact(stream, stream->config->shadows, stream->config->shadow_count,
		       root_state->confirm_mark) &&
	    all_intact(stream, root_state->proposal.shadows, root_state->proposal.shadow_count,
		       root_state->confirm_mark)) {
		for (stream_id id = 1; id <= root_state->confirming.count; id++)
			vector_raise(&stream->confirmed_moves,
				     (struct stamp){id, vector_get(&root_state->confirming, id)});
		root_state->confirm_mark = 0;
	} else if (!root_state->confirm_mark) {
		stream_order(peer, stream, &(struct record){.change.kind = CHANGE_MARK}, false);
		root_state->confirm_mark = stream->applied;
		EACH_STREAM (peer, other)
			vector_set(&root_state->confirming, other->id, other->applied);
		root_want_stable(peer, stream, root_state->confirm_mark, 0);
	}
	struct wire confirmed_moves = wire_writer();

	wire_vector(&confirmed_moves, &stream->confirmed_moves);
	route_send(peer, asker,
		   &(struct message){.kind = MESSAGE_CONFIRMATION,
				     .stream = stream->id,
				     .confirmed_moves = buffer_slice(confirmed_moves.out)});
	buffer_unref(wire_finish(&confirmed_moves));
}
