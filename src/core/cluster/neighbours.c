/* Chooses gossip neighbours, and the rate of heartbeats to each peer. */
#include "core/cluster/neighbours.h"

#include <string.h>

#define STAY_FAST_TIME SECONDS(2) /* Heartbeats stay fast for this long after the last need. */
/* Gossip from a peer is overdue when it is this old, plus some round trips. */
#define GOSSIP_OVERDUE SECONDS(1)
/* A member that has heard no majority for this long links to all others. They may know of other voters, or be
 * needed for a recovery. */
#define ISOLATED_AFTER SECONDS(1)

void neighbours_hurry(struct neighbours *neighbours, struct contact *contact)
{
	contact->fast_until = neighbours->env->now + STAY_FAST_TIME;
	if (!contact->fast && contact->has_route) {
		neighbours_make_fast(neighbours, contact);
		env_wake(neighbours->env, neighbours->env->now);
	}
}

void neighbours_keep_fast(struct neighbours *neighbours, peer_id other)
{
	contacts_want(neighbours->contacts, other, STAY_FAST_TIME);
	neighbours_hurry(neighbours, contact_of(neighbours->contacts, other));
}

void neighbours_need_pulses(struct neighbours *neighbours)
{
	neighbours->pulses_needed_until = neighbours->env->now + STAY_FAST_TIME;
}

bool neighbours_want_pulse(const struct neighbours *neighbours, peer_id other)
{
	return other == neighbours->contacts->upstream ||
	       (neighbours->env->now < neighbours->pulses_needed_until &&
		view_member(neighbours->env->view, other)->voter);
}

bool neighbours_need_lease(const struct neighbours *neighbours)
{
	const struct member *member = session_member(neighbours->env);

	if (neighbours->contacts->is_edge)
		return neighbours->env->now < neighbours->council_needed_until;
	return !neighbours->contacts->large || member->voter || session_needed(neighbours->session) ||
	       contact_of(neighbours->contacts, neighbours->env->self)->has_duties ||
	       neighbours->env->role->has_cache || member->state != MEMBER_UP ||
	       member->condition != CONDITION_WELL || member->draining;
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
		if (neighbours->chosen[i] == other && !(i == NEIGHBOUR_VOTER && neighbours->contacts->large))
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
	       contacts_reach(neighbours->contacts, other);
}

/* The possible neighbour with the next higher id, wrapping around to the lowest. */
static peer_id next_in_ring(const struct neighbours *neighbours)
{
	peer_id first = 0;

	EACH_PEER_IN (neighbours->contacts->members, other) {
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

	EACH_PEER_IN (neighbours->contacts->members, other)
		if (can_be_neighbour(neighbours, other) &&
		    view_member(neighbours->env->view, other)->voter == voter &&
		    env_random(neighbours->env, ++seen) == 0)
			chosen = other;
	return chosen;
}

/* Choosing the next member keeps the graph of neighbours connected, also after a partition. Choosing a voter
 * keeps paths short, and costs no extra heartbeats. In a large volume that would make hubs of the voters, so
 * there the voter only sends pulses. */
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

/* A witness knows no heads, so its pulses are empty. */
static void choose_upstream(struct neighbours *neighbours)
{
	const struct view *view = neighbours->env->view;
	peer_id voter = neighbours->chosen[NEIGHBOUR_VOTER];

	if (voter && !view_role(view, voter)->in_trees && view->level >= LEVEL_2)
		voter = neighbours->chosen[NEIGHBOUR_VOTER] = choose_at_random(neighbours, true);
	neighbours->contacts->upstream =
		view->level >= LEVEL_2 && !session_member(neighbours->env)->voter ? voter : 0;
}

/* Whether leases pass between this peer and the contact. */
static bool exchanges_leases(const struct neighbours *neighbours, const struct contact *contact)
{
	const struct view *view = neighbours->env->view;

	if (view_member(view, contact->id)->voter)
		return neighbours_need_lease(neighbours);
	if (!session_member(neighbours->env)->voter)
		return false;
	return view_is_edge(view, contact->id) ? contact->present
					       : !neighbours->contacts->large || contact->has_duties;
}

enum heartbeat_rate neighbours_rate_for(const struct neighbours *neighbours, peer_id other)
{
	const struct contact *contact = contact_of(neighbours->contacts, other);

	if (is_chosen(neighbours, other))
		return RATE_NEIGHBOUR;
	return neighbours->env->now < contact->fast_until || exchanges_leases(neighbours, contact) ||
			       neighbours_want_pulse(neighbours, other)
		       ? RATE_FAST
		       : RATE_SLOW;
}

/* From level 2 on only roots that write send keepalives; see freshness_tick() instead. */
static bool is_overdue(const struct neighbours *neighbours, peer_id other)
{
	return !contacts_hear(neighbours->contacts, other) ||
	       (neighbours->env->view->level < LEVEL_2 && gossips(neighbours->env, other) &&
		member_present(view_member(neighbours->env->view, other)) &&
		neighbours->env->now - neighbours->gossip->origins[other - 1].published >
			GOSSIP_OVERDUE + 3 * contact_of(neighbours->contacts, other)->round_trip);
}

static bool is_isolated(struct neighbours *neighbours)
{
	const struct contacts *contacts = neighbours->contacts;
	uint32_t heard = 0;

	EACH_PEER_IN (contacts->voters, voter)
		heard += contacts_hear(contacts, voter);
	if (2 * heard > contacts->voters.count || !neighbours->majority_heard_at ||
	    (contacts->is_edge && !neighbours_need_lease(neighbours)))
		neighbours->majority_heard_at = neighbours->env->now;
	return neighbours->env->now - neighbours->majority_heard_at >= ISOLATED_AFTER;
}

static void set_standing(struct contacts *contacts, peer_id other, bool standing)
{
	struct contact *contact = contact_of(contacts, other);

	contact->standing = standing;
	if (standing)
		contacts_activate(contacts, contact);
}

void neighbours_choose_links(struct neighbours *neighbours)
{
	struct contacts *contacts = neighbours->contacts;
	const struct view *view = neighbours->env->view;
	bool voter = session_member(neighbours->env)->voter;
	bool all = is_isolated(neighbours) || voter || (!contacts->large && !contacts->is_edge);
	bool voters = !contacts->is_edge || neighbours_need_lease(neighbours);

	EACH_PEER_IN (contacts->active, other)
		contact_of(contacts, other)->standing = false;
	EACH_PEER_IN (contacts->members, other)
		if (all || (voters && view_member(view, other)->voter) || is_chosen(neighbours, other))
			set_standing(contacts, other, true);
	for (uint32_t i = 0; i < view->edge_session_count && voter; i++)
		set_standing(contacts, view->edge_sessions[i].edge, true);
}

void neighbours_review(struct neighbours *neighbours)
{
	if (neighbours->contacts->is_edge) {
		neighbours_reset(neighbours);
	} else {
		choose_neighbours(neighbours);
		choose_upstream(neighbours);
	}
	neighbours_choose_links(neighbours);
	EACH_PEER_IN (neighbours->contacts->active, other) {
		struct contact *contact = contact_of(neighbours->contacts, other);

		if (is_overdue(neighbours, other) &&
		    !(neighbours->contacts->is_edge && view_is_edge(neighbours->env->view, other)))
			contact->fast_until = neighbours->env->now + STAY_FAST_TIME;
		enum heartbeat_rate own = neighbours_rate_for(neighbours, other);
		bool neighbour = own == RATE_NEIGHBOUR || contact->wanted_rate == RATE_NEIGHBOUR;

		if (other <= neighbours->gossip->count)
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
