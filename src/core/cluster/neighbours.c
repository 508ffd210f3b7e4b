/* Chooses gossip neighbours, and the rate of heartbeats to each peer. */
#include "core/cluster/neighbours.h"

#include "core/peer/peer_state.h"

#define ENGAGEMENT SECONDS(2)
#define PULSE_OVERDUE SECONDS(1) /* Plus some round trips. */

void neighbours_keep_fast(struct peer *peer, peer_id other)
{
	struct contact *contact = contact_of(peer, other);

	contact->fast_until = peer->now + ENGAGEMENT;
	if (!contact->fast && contact->linked) {
		contact_make_fast(peer, contact);
		peer_wake(peer, peer->now);
	}
}

void contact_make_fast(struct peer *peer, struct contact *contact)
{
	if (contact->fast)
		return;
	contact->fast = true;
	contact->fast_since = peer->now;
	contact->heartbeat_due = 0;
	peer->contacts.heartbeats_due = true;
}

static bool is_chosen(const struct contacts *contacts, peer_id other)
{
	for (size_t i = 0; i < NEIGHBOURS; i++)
		if (contacts->chosen[i] == other)
			return true;
	return false;
}

/* An edge roots nothing, so it only listens. */
static bool gossips(const struct peer *peer, peer_id other)
{
	return view_role(peer->view, other)->gossips;
}

static bool fit_neighbour(const struct peer *peer, peer_id other)
{
	return other && other != peer->self && gossips(peer, other) &&
	       member_present(view_member(peer->view, other)) && peer_hears(peer, other);
}

static peer_id next_in_ring(const struct peer *peer)
{
	peer_id first = 0;

	EACH_PEER_IN(peer->contacts.linkable, other)
	{
		if (fit_neighbour(peer, other) && other > peer->self)
			return other;
		if (!first && fit_neighbour(peer, other))
			first = other;
	}
	return first;
}

static peer_id draw(const struct peer *peer, bool voter)
{
	peer_id chosen = 0;
	uint32_t seen = 0;

	EACH_PEER_IN(peer->contacts.linkable, other)
	if (fit_neighbour(peer, other) && view_member(peer->view, other)->voter == voter &&
	    peer_random(peer, ++seen) == 0)
		chosen = other;
	return chosen;
}

/* The next member keeps the neighbourhoods connected, also after a partition. A voter keeps paths short,
 * and costs no heartbeat of its own. */
static void repair_neighbourhood(struct peer *peer)
{
	peer_id *chosen = peer->contacts.chosen;

	chosen[NEIGHBOUR_NEXT] = gossips(peer, peer->self) ? next_in_ring(peer) : 0;
	for (size_t i = NEIGHBOUR_VOTER; i < NEIGHBOURS; i++)
		if (!fit_neighbour(peer, chosen[i]) ||
		    view_member(peer->view, chosen[i])->voter != (i == NEIGHBOUR_VOTER))
			chosen[i] = draw(peer, i == NEIGHBOUR_VOTER);
}

enum heartbeat_rate neighbours_rate_for(const struct peer *peer, peer_id other)
{
	const struct contact *contact = contact_of(peer, other);

	if (is_chosen(&peer->contacts, other))
		return RATE_NEIGHBOUR;
	return peer->now < contact->fast_until || view_member(peer->view, other)->voter ||
			       view_member(peer->view, peer->self)->voter
		       ? RATE_FAST
		       : RATE_SLOW;
}

static bool word_overdue(const struct peer *peer, peer_id other)
{
	return !peer_hears(peer, other) ||
	       (gossips(peer, other) && member_present(view_member(peer->view, other)) &&
		peer->now - peer->gossip.origins[other - 1].published >
			PULSE_OVERDUE + 3 * contact_of(peer, other)->round_trip);
}

void neighbours_review(struct peer *peer)
{
	repair_neighbourhood(peer);
	EACH_PEER_IN(peer->contacts.linkable, other)
	{
		struct contact *contact = contact_of(peer, other);

		if (word_overdue(peer, other))
			contact->fast_until = peer->now + ENGAGEMENT;
		enum heartbeat_rate own = neighbours_rate_for(peer, other);
		bool neighbour = own == RATE_NEIGHBOUR || contact->rate == RATE_NEIGHBOUR;

		gossip_set_neighbour(&peer->gossip, other, neighbour && peer_hears(peer, other));
		/* It expects every heartbeat until one says otherwise. */
		if (own == RATE_SLOW && contact->rate == RATE_SLOW && !contact->asked_for_fast)
			contact->fast = false;
		else
			contact_make_fast(peer, contact);
	}
}
