#include "core/model/level.h"

#include "core/peer/state.h"

/* A greeting is a tag of 24 bits, a level of 4, and 36 random bits. One in 2^24 of the greetings of 0.1.0 has
 * the tag by chance; such a peer still holds the level back while it runs, since it never pledges. */
#define NONCE_TAG UINT64_C(0xc095e1)
#define RANDOM_BITS 36
#define LEVEL_BITS 4

_Static_assert(LEVEL_NEWEST < 1 << LEVEL_BITS, "a greeting has room for the level");

uint64_t session_nonce_make(uint64_t random, uint32_t level)
{
	if (level == LEVEL_1)
		return random;
	return (NONCE_TAG << LEVEL_BITS | level) << RANDOM_BITS | random >> (64 - RANDOM_BITS);
}

uint32_t session_nonce_level(uint64_t greeting)
{
	uint32_t level = (greeting >> RANDOM_BITS) % (1 << LEVEL_BITS);

	return greeting >> (RANDOM_BITS + LEVEL_BITS) == NONCE_TAG ? GREATER(level, LEVEL_1) : LEVEL_1;
}

/* A member that is away counts with its last session, whatever its role. One that never had a session holds
 * nothing that it could lose, and may be a join that was given up. A voter that is away cannot pledge. */
static uint32_t level_allowed_by(const struct view *view, const struct member *member)
{
	if (member->voter && !member_present(member))
		return view->level;
	if (member->state == MEMBER_REMOVED || !member->session)
		return UINT32_MAX;
	return GREATER(session_nonce_level(member->session_nonce), view->level);
}

uint32_t level_committed(const struct view *view, uint32_t known)
{
	uint32_t level = GREATER(known, view->level);

	for (uint32_t i = 0; i < view->member_count && level > view->level; i++)
		level = LESSER(level, level_allowed_by(view, &view->members[i]));
	return level;
}

static bool runs_below(const struct peer *peer, peer_id other, uint32_t level)
{
	return other != peer->self && peer_hears(peer, other) && contact_of(peer, other)->level < level;
}

int64_t level_known_by(const struct peer *peer, peer_id member)
{
	const struct member *entry = view_member(peer->view, member);

	if (peer_hears(peer, member))
		return member == peer->self ? peer->level : contact_of(peer, member)->level;
	return entry->session ? (int64_t)session_nonce_level(entry->session_nonce) : UNKNOWN;
}

bool level_held_back_by(const struct peer *peer, peer_id member)
{
	const struct member *entry = view_member(peer->view, member);

	return peer->view->level < peer->level && entry->state != MEMBER_REMOVED &&
	       (level_allowed_by(peer->view, entry) < peer->level || runs_below(peer, member, peer->level));
}

/* A peer in a session has stored its view itself. Before that, an older build may have stored it. */
static bool has_committed(const struct peer *peer, peer_id member)
{
	const struct contact *contact = contact_of(peer, member);

	if (member == peer->self)
		return peer_session(peer);
	return peer_hears(peer, member) && contact->in_session &&
	       view_version_reaches(contact->view, view_version_of(peer->view));
}

void level_propose(struct peer *peer)
{
	uint32_t level = level_committed(peer->view, peer->level);

	if (level == peer->view->level)
		return;
	for (peer_id id = 1; id <= peer->view->member_count; id++) {
		bool asked = member_present(view_member(peer->view, id)) ||
			     consensus_role(peer->council.consensus, id) != RAFT_ROLE_NONE;

		if (runs_below(peer, id, level) || (asked && !has_committed(peer, id)))
			return;
	}
	council_propose(peer,
			&(struct command){.kind = COMMAND_LEVEL, .level = level, .index = peer->view->index});
}
