/* Counts the voters' opinions. */
#include "core/cluster/quorum.h"

#include "core/peer/peer_state.h"

typedef bool opinion(const struct peer *peer, peer_id voter, const void *matter);

static bool majority(const struct peer *peer, opinion *holds, const void *matter)
{
	uint32_t ayes = 0;

	EACH_PEER_IN(peer->contacts.voters, voter)
	ayes += peer_hears(peer, voter) && holds(peer, voter, matter);
	return 2 * ayes > peer->contacts.voters.count;
}

static bool accuses(const struct peer *peer, peer_id voter, const void *matter)
{
	const struct contact *suspects = matter;

	return voter == peer->self ? suspects->suspected
				   : contact_lists(contact_of(peer, voter)->suspects, suspects->session);
}

static bool any_voter_hears(const struct peer *peer, peer_id member)
{
	EACH_PEER_IN(peer->contacts.voters, voter)
	if (voter == peer->self
		    ? peer_hears_directly(peer, member)
		    : voter != member && peer_hears(peer, voter) && contact_reaches(peer, voter, member))
		return true;
	return false;
}

/* A member that fills its uplink with data for one voter can lose its heartbeats to the others. */
bool quorum_suspects(struct peer *peer, peer_id member)
{
	struct contact *contact = contact_of(peer, member);

	if (!majority(peer, accuses, contact)) {
		contact->majority_suspects_since = 0;
		return false;
	}
	if (!contact->majority_suspects_since)
		contact->majority_suspects_since = peer->now;
	return peer->now - contact->majority_suspects_since >= CONGESTION_MAX ||
	       !any_voter_hears(peer, member);
}

static bool has_fenced(const struct peer *peer, peer_id voter, const void *matter)
{
	const struct contact *contact = contact_of(peer, voter);

	if (voter == peer->self)
		return peer->contacts.fenced;
	return contact->fenced && view_version_reaches(contact->view, *(const struct view_version *)matter);
}

bool quorum_fenced(const struct peer *peer, struct view_version view)
{
	return majority(peer, has_fenced, &view);
}

static bool can_vote(const struct peer *peer, peer_id voter, const void *matter)
{
	(void)matter;
	return voter == peer->self ? session_may_vote(peer) : contact_of(peer, voter)->votes;
}

bool quorum_reachable(const struct peer *peer)
{
	return majority(peer, can_vote, NULL);
}
