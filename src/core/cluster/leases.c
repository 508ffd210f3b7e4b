/* Grants leases, and adds up those that this peer has been granted. */
#include "core/cluster/leases.h"

#include "core/peer/peer_state.h"

/* Until when a voter's promise to this peer lasts. */
static usec promise_of(const struct peer *peer, peer_id voter)
{
	const struct contact *contact = contact_of(peer, voter);

	if (voter == peer->self)
		return session_may_vote(peer) ? NEVER : 0;
	return contact->lease_session == peer_session(peer) ? contact->lease_until : 0;
}

void lease_renew(struct peer *peer)
{
	const struct peer_list voters = peer->contacts.voters;
	usec longest = 0;

	EACH_PEER_IN(voters, a)
	{
		usec until = peer_session(peer) ? promise_of(peer, a) : 0;
		uint32_t promised = 0;

		if (until <= longest)
			continue;
		EACH_PEER_IN(voters, b)
		promised += promise_of(peer, b) >= until;
		if (2 * promised > voters.count)
			longest = until;
	}
	if (!lease_valid(peer) && longest > peer->now)
		contacts_announce(peer);
	peer->contacts.lease_until = longest;
}

bool lease_valid(const struct peer *peer)
{
	return peer->now < peer->contacts.lease_until && peer_session(peer);
}

void leases_check_fence(struct peer *peer)
{
	bool fenced = true;

	EACH_PEER_IN(peer->contacts.linkable, other)

	if (member_gone(view_member(peer->view, other)))
		fenced &= contact_of(peer, other)->granted_until <= peer->now;
	if (fenced && !peer->contacts.fenced)
		contacts_announce(peer);
	peer->contacts.fenced = fenced;
}

/* The seats that the view has given or taken since the rolls were called. */
static uint32_t count_seats_moved(const struct peer *peer)
{
	const struct peer_list voters = peer->contacts.voters;
	uint32_t moved = 0;

	for (peer_id id = 1; id <= peer->view->member_count; id++)
		moved += view_member(peer->view, id)->voter != peers_include(voters.ids, voters.count, id);
	return moved;
}

void leases_inherit(struct peer *peer)
{
	struct contacts *contacts = &peer->contacts;
	uint32_t moved = count_seats_moved(peer);
	bool inherits = moved > 1 || peer->now < contacts->old_leases_end;

	if (moved == 0)
		return;
	for (peer_id other = 1; other <= contacts->count; other++) {
		struct contact *contact = contact_of(peer, other);
		usec lease = LEASE + contact->round_trip, end = peer->now + lease + lease / LEASE_DRIFT;

		contacts->old_leases_end = GREATER(contacts->old_leases_end, end);
		if (inherits && other != peer->self && contact->present)
			contact->granted_until = GREATER(contact->granted_until, end);
	}
}

void lease_grant(struct peer *peer, peer_id to, struct heartbeat *beat)
{
	const struct member *member = view_member(peer->view, to);
	struct contact *contact = contact_of(peer, to);

	if (!contact->their_sent || !member_present(member) || !session_may_vote(peer))
		return;
	beat->granted = member->session;
	beat->lease = LEASE + contact->round_trip;
	contact->granted_until =
		GREATER(contact->granted_until, contact->arrived + beat->lease + beat->lease / LEASE_DRIFT);
}
