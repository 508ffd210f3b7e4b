/* Tells which members hold the feature level back, and proposes the next level. */
#include "core/cluster/upgrade.h"

#include "core/model/level.h"
#include "core/peer/peer_state.h"
#include "core/raft/consensus.h"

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
