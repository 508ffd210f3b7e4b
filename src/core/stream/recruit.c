/* A root's dealings with partial peers. Where mirrors are too few to be its shadows, it has the council enter
 * partial peers as recruits, which fetch all of the stream and can then become shadows. */
#include "core/peer/state.h"

#define CRAMPED_TIME SECONDS(600)      /* Before a peer that ran out of room is recruited again. */
#define ROOM_TIGHT (4 * ROOM_RESERVED) /* With less, new files go elsewhere if they can. */

bool recruit_optional(const struct peer *peer, const struct stream *stream, peer_id other)
{
	return view_member(peer->view, other)->profile.role == ROLE_PARTIAL && other != stream->charter->home;
}

bool recruit_cramped(const struct peer *peer, peer_id other)
{
	const struct contact *contact = contact_of(peer, other);

	return peer->now < contact->cramped_until ||
	       (peer_hears(peer, other) && contact->room < ROOM_RESERVED);
}

static bool at_hand(const struct peer *peer, const struct stream *stream, peer_id other)
{
	const struct child *child = tree_child(&stream->tree, other);

	return other != peer->self && view_may_keep(peer->view, other) && peer_hears(peer, other) &&
	       (!child || peer->now >= child->barred_until);
}

static bool drafted(const struct decree *decree, peer_id other)
{
	return peers_include(decree->shadows, decree->shadow_count, other) ||
	       peers_include(decree->recruits, decree->recruit_count, other);
}

static void draft(struct decree *decree, peer_id other)
{
	if (decree->recruit_count < SHADOWS_MAX)
		decree->recruits[decree->recruit_count++] = other;
}

/* The room that it has for each stream that it holds whole, counting this one. */
static uint64_t room_share(const struct peer *peer, peer_id other)
{
	uint32_t streams = 1;

	EACH_STREAM (peer, stream)
		streams += view_holds_whole(peer->view, stream->charter, other);
	return contact_of(peer, other)->room / streams;
}

static peer_id roomiest(const struct peer *peer, const struct stream *stream, const struct decree *decree)
{
	uint32_t count = peer->view->member_count, first = peer_dice(peer, count);
	uint64_t most = 0;
	peer_id chosen = 0;

	for (uint32_t i = 0; i < count; i++) {
		peer_id other = (first + i) % count + 1;

		if (!recruit_optional(peer, stream, other) || !at_hand(peer, stream, other) ||
		    recruit_cramped(peer, other) || drafted(decree, other))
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
static peer_id candidate(const struct peer *peer, const struct stream *stream, const struct decree *decree,
			 uint32_t index)
{
	const struct charter *charter = stream->charter;
	peer_id other = index < charter->shadow_count ? charter->shadows[index]
						      : charter->recruits[index - charter->shadow_count];

	return recruit_optional(peer, stream, other) && other != peer->self && !drafted(decree, other) &&
			       view_member(peer->view, other)->state != MEMBER_REMOVED
		       ? other
		       : 0;
}

bool recruit_draft(struct peer *peer, const struct stream *stream, uint32_t wanted, struct decree *decree)
{
	const struct charter *charter = stream->charter;
	uint32_t covered = 0, candidates = charter->shadow_count + charter->recruit_count, same = 0;
	peer_id other;

	for (other = 1; other <= peer->view->member_count; other++)
		covered += recruit_optional(peer, stream, other)
				   ? drafted(decree, other) && !recruit_cramped(peer, other)
				   : at_hand(peer, stream, other);
	for (uint32_t i = 0; i < candidates; i++) {
		if (!(other = candidate(peer, stream, decree, i)))
			continue;
		if (charter_has_recruit(charter, other) && peer_hears(peer, other) &&
		    contact_of(peer, other)->room < ROOM_RESERVED)
			contact_of(peer, other)->cramped_until = peer->now + CRAMPED_TIME;
		if (covered < wanted && at_hand(peer, stream, other) && !recruit_cramped(peer, other)) {
			draft(decree, other);
			covered++;
		}
	}
	for (; covered < wanted && (other = roomiest(peer, stream, decree)); covered++)
		draft(decree, other);
	/* While copies are short, none is given up. */
	for (uint32_t i = 0; i < candidates && decree->shadow_count < wanted; i++)
		if ((other = candidate(peer, stream, decree, i)) &&
		    peer->now >= contact_of(peer, other)->cramped_until)
			draft(decree, other);
	for (uint32_t i = 0; i < decree->recruit_count; i++)
		same += charter_has_recruit(charter, decree->recruits[i]);
	return same < charter->recruit_count || same < decree->recruit_count;
}

static uint64_t room_of(const struct peer *peer, peer_id other)
{
	if (other == peer->self)
		return holding_room(peer);
	return peer_hears(peer, other) ? contact_of(peer, other)->room : UINT64_MAX;
}

/* The least room among the partial peers that would keep a file with this home. */
static uint64_t room_at(const struct peer *peer, peer_id home, const struct policy *policy)
{
	const struct charter *charter = view_charter(peer->view, view_find_stream(peer->view, home, policy));
	uint64_t least = room_of(peer, home);

	for (uint32_t i = 0; charter && i < charter->shadow_count; i++)
		if (view_member(peer->view, charter->shadows[i])->profile.role == ROLE_PARTIAL)
			least = LESSER(least, room_of(peer, charter->shadows[i]));
	return least;
}

peer_id recruit_home(const struct peer *peer, peer_id home, const struct policy *policy)
{
	if (view_member(peer->view, home)->profile.role != ROLE_PARTIAL ||
	    room_at(peer, home, policy) >= ROOM_TIGHT)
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
void recruit_vouch(struct peer *peer, struct stream *stream, peer_id asker)
{
	struct reign *reign = stream->reign;

	if (!root_may_write(peer, stream) || !peer_readable(peer) || reign->vouch_mark > stream->stable)
		return;
	if (reign->vouch_mark && stream->intact >= reign->vouch_mark &&
	    all_intact(stream, stream->charter->shadows, stream->charter->shadow_count, reign->vouch_mark) &&
	    all_intact(stream, reign->proposal.shadows, reign->proposal.shadow_count, reign->vouch_mark)) {
		for (stream_id id = 1; id <= reign->vouching.count; id++)
			vector_raise(&stream->vouched, (struct stamp){id, vector_get(&reign->vouching, id)});
		reign->vouch_mark = 0;
	} else if (!reign->vouch_mark) {
		stream_write(peer, stream, &(struct record){.change.kind = CHANGE_MARK}, false);
		reign->vouch_mark = stream->applied;
		EACH_STREAM (peer, other)
			vector_set(&reign->vouching, other->id, other->applied);
		root_want_stable(peer, stream, reign->vouch_mark, 0);
	}
	struct wire vouched = wire_writer();

	wire_vector(&vouched, &stream->vouched);
	route_send(peer, asker,
		   &(struct message){
			   .kind = MESSAGE_VOUCH, .stream = stream->id, .bytes = buffer_slice(vouched.out)});
	buffer_release(wire_finish(&vouched));
}
