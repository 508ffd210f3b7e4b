/* Chooses gossip neighbours, and the rate of heartbeats to each peer. */
#include "core/cluster/neighbours.h"

#include <string.h>

#define STAY_FAST_TIME SECONDS(2) /* Heartbeats stay fast for this long after the last need. */
/* Gossip from a peer is overdue when it is this old, plus some round trips. */
#define GOSSIP_OVERDUE SECONDS(1)

void neighbours_keep_fast(struct neighbours *neighbours, peer_id other)
{
	struct contact *contact = contact_of(neighbours->contacts, other);

	contact->fast_until = neighbours->env->now + STAY_FAST_TIME;
	if (!contact->fast && contact->has_route) {
		neighbours_make_fast(neighbours, contact);
		env_wake(neighbours->env, neighbours->env->now);
	}
}

void neighbours_make_fast(struct neighbours *neighbours, struct contact *contact)
{
	if (contact->fast)
		return;
	contact->fast = true;
	contact->fast_since = neighbours->env->now;
	contact->heartbeat_due = 0;
	neighbours->contacts->heartbeats_due = true;
}

static bool is_chosen(const struct neighbours *neighbours, peer_id other)
{
	for (size_t i = 0; i < NEIGHBOURS; i++)
		if (neighbours->chosen[i] == other)
			return true;
	return false;
}

/* An edge is never a root, so it only listens to gossip. */
static bool gossips(const struct env *env, peer_id other)
{
	return view_role(env->view, other)->gossips;
}

static bool can_be_neighbour(const struct neighbours *neighbours, peer_id other)
{
	return other && other != neighbours->env->self && gossips(neighbours->env, other) &&
	       member_present(view_member(neighbours->env->view, other)) &&
	       contacts_hear(neighbours->contacts, other);
}

/* The possible neighbour with the next higher id, wrapping around to the lowest. */
static peer_id next_in_ring(const struct neighbours *neighbours)
{
	peer_id first = 0;

	EACH_PEER_IN (neighbours->contacts->linkable, other) {
		if (can_be_neighbour(neighbours, other) && other > neighbours->env->self)
			return other;
		if (!first && can_be_neighbour(neighbours, other))
			first = other;
	}
	return first;
}

static peer_id choose_at_random(const struct neighbours *neighbours, bool voter)
{
	peer_id chosen = 0;
	uint32_t seen = 0;

	EACH_PEER_IN (neighbours->contacts->linkable, other)
		if (can_be_neighbour(neighbours, other) &&
		    view_member(neighbours->env->view, other)->voter == voter &&
		    env_random(neighbours->env, ++seen) == 0)
			chosen = other;
	return chosen;
}

/* Choosing the next member keeps the graph of neighbours connected, also after a partition. Choosing a voter
 * keeps paths short, and costs no extra heartbeats. */
static void choose_neighbours(struct neighbours *neighbours)
{
	peer_id *chosen = neighbours->chosen;

	chosen[NEIGHBOUR_NEXT] =
		gossips(neighbours->env, neighbours->env->self) ? next_in_ring(neighbours) : 0;
	for (size_t i = NEIGHBOUR_VOTER; i < NEIGHBOURS; i++)
		if (!can_be_neighbour(neighbours, chosen[i]) ||
		    view_member(neighbours->env->view, chosen[i])->voter != (i == NEIGHBOUR_VOTER))
			chosen[i] = choose_at_random(neighbours, i == NEIGHBOUR_VOTER);
}

enum heartbeat_rate neighbours_rate_for(const struct neighbours *neighbours, peer_id other)
{
	const struct contact *contact = contact_of(neighbours->contacts, other);

	if (is_chosen(neighbours, other))
		return RATE_NEIGHBOUR;
	return neighbours->env->now < contact->fast_until ||
			       view_member(neighbours->env->view, other)->voter ||
			       view_member(neighbours->env->view, neighbours->env->self)->voter
		       ? RATE_FAST
		       : RATE_SLOW;
}

static bool is_overdue(const struct neighbours *neighbours, peer_id other)
{
	return !contacts_hear(neighbours->contacts, other) ||
	       (gossips(neighbours->env, other) &&
		member_present(view_member(neighbours->env->view, other)) &&
		neighbours->env->now - neighbours->gossip->origins[other - 1].published >
			GOSSIP_OVERDUE + 3 * contact_of(neighbours->contacts, other)->round_trip);
}

void neighbours_review(struct neighbours *neighbours)
{
	choose_neighbours(neighbours);
	EACH_PEER_IN (neighbours->contacts->linkable, other) {
		struct contact *contact = contact_of(neighbours->contacts, other);

		if (is_overdue(neighbours, other))
			contact->fast_until = neighbours->env->now + STAY_FAST_TIME;
		enum heartbeat_rate own = neighbours_rate_for(neighbours, other);
		bool neighbour = own == RATE_NEIGHBOUR || contact->wanted_rate == RATE_NEIGHBOUR;

		gossip_set_neighbour(neighbours->gossip, other,
				     neighbour && contacts_hear(neighbours->contacts, other));
		/* The other peer expects fast heartbeats until one of them has told it otherwise. */
		if (own == RATE_SLOW && contact->wanted_rate == RATE_SLOW && !contact->asked_for_fast)
			contact->fast = false;
		else
			neighbours_make_fast(neighbours, contact);
	}
}

void neighbours_reset(struct neighbours *neighbours)
{
	memset(neighbours->chosen, 0, sizeof(neighbours->chosen));
}
