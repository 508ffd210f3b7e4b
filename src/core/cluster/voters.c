/* Takes one step at a time towards the right set of voters. */
#include "core/cluster/voters.h"

#include "core/model/level.h"
#include "core/raft/consensus.h"

struct census {
	uint32_t voters, heard; /* Heard: voters that can vote now. */
	uint32_t fit;           /* Voters that are up and staying. */
	peer_id dead;           /* A voter that is down. */
	peer_id going;          /* A voter that must not stay one, this peer last of all. */
	peer_id tiebreaker;     /* A voter that stops or has stopped, and stays one. */
	peer_id other_fit;      /* A fit voter other than this peer, and in reach. */
	peer_id candidate;      /* The best peer to be given a vote. */
	peer_id idle_spare;     /* It has a spare seat and is not the candidate. */
};

static bool is_fit(const struct member *member)
{
	return member->state == MEMBER_UP && member_may_vote(member) && !member->stale_store &&
	       !member->retiring;
}

static bool in_reach(const struct voters *voters, peer_id other)
{
	return other == voters->env->self ||
	       (contacts_hear(voters->contacts, other) && contact_of(voters->contacts, other)->votes);
}

/* An older release would wait in vain for its seat to be taken, or as the leader take it at a bad time. */
static bool voters_know_tiebreakers(const struct view *view)
{
	for (uint32_t i = 0; i < view->member_count; i++)
		if (view->members[i].voter && session_nonce_level(view->members[i].session_nonce) < LEVEL_2)
			return false;
	return true;
}

/* Whether those that stay can hold all seats but one, and those of them that are up are then a majority. */
static bool one_seat_short(const struct view *view)
{
	uint32_t staying = 0, fit = 0;

	for (const struct member *member = view->members; member < view->members + view->member_count;
	     member++) {
		if (!member_staying(member))
			continue;
		if (member->stale_store || member->retiring ||
		    (member->state == MEMBER_DOWN && !member->voter))
			return false;
		staying++;
		fit += is_fit(member);
	}
	return staying % 2 == 0 && staying < view_voters_max(view) && 2 * fit > staying + 1;
}

/* One that is still stopping comes first, since it can wait for the seats of the others to be taken. */
static peer_id find_tiebreaker(const struct view *view)
{
	peer_id found = 0;

	for (peer_id id = 1; id <= view->member_count; id++) {
		const struct member *member = view_member(view, id);

		if (member->voter && !member->stale_store && !member->retiring &&
		    (member->state == MEMBER_LEAVING || member->state == MEMBER_LEFT) &&
		    (!found ||
		     (member->state == MEMBER_LEAVING && view_member(view, found)->state == MEMBER_LEFT)))
			found = id;
	}
	return found && one_seat_short(view) && voters_know_tiebreakers(view) ? found : 0;
}

static uint32_t count_seats(const struct view *view, peer_id tiebreaker)
{
	return view_voters_wanted(view) + (tiebreaker ? 2 : 0);
}

bool voters_can_spare_self(const struct voters *voters)
{
	const struct view *view = voters->env->view;
	bool led_by_other = false;

	if (!view_member(view, voters->env->self)->voter)
		return true;
	if (find_tiebreaker(view) != voters->env->self ||
	    view_count_voters(view) != count_seats(view, voters->env->self))
		return false;
	EACH_PEER_IN(voters->contacts->voters, voter)
	{
		if (voter == voters->env->self)
			continue;
		if (!member_staying(view_member(view, voter)))
			return false;
		led_by_other |=
			contacts_hear(voters->contacts, voter) && contact_of(voters->contacts, voter)->leads;
	}
	return led_by_other;
}

/* Seats are taken first from those that are gone or may go at any moment, and last from this peer. */
static int urgency(const struct voters *voters, const struct view *view, peer_id going)
{
	if (!going || going == voters->env->self)
		return going ? 1 : 0;
	if (!in_reach(voters, going))
		return 4;
	return view_member(view, going)->state == MEMBER_LEFT ? 3 : 2;
}

static void count_voter(const struct voters *voters, const struct view *view, peer_id id,
			struct census *census)
{
	const struct member *member = view_member(view, id);

	census->voters++;
	census->heard += in_reach(voters, id);
	if (is_fit(member)) {
		census->fit++;
		if (id != voters->env->self && in_reach(voters, id))
			census->other_fit = id;
	} else if (member->state == MEMBER_DOWN && !member->stale_store && !member->retiring) {
		census->dead = id;
	} else if (id != census->tiebreaker &&
		   urgency(voters, view, id) > urgency(voters, view, census->going)) {
		census->going = id;
	}
}

static struct census take_census(const struct voters *voters, const struct view *view)
{
	const struct consensus *consensus = voters->council->consensus;
	struct census census = {.tiebreaker = find_tiebreaker(view)};

	for (peer_id id = 1; id <= view->member_count; id++) {
		const struct member *member = view_member(view, id);
		enum raft_role seat = consensus_role(consensus, id);

		if (seat == RAFT_ROLE_VOTER)
			count_voter(voters, view, id, &census);
		else if (is_fit(member) && in_reach(voters, id) &&
			 (!census.candidate || seat == RAFT_ROLE_SPARE))
			census.candidate = id;
	}
	for (peer_id id = 1; id <= view->member_count; id++)
		if (consensus_role(consensus, id) == RAFT_ROLE_SPARE && id != census.candidate)
			census.idle_spare = id;
	return census;
}

/* The view lists the voters for those who are not in the council. Returns whether it is up to date. */
static bool record_seats(struct council *council, const struct view *view)
{
	for (peer_id id = 1; id <= view->member_count; id++) {
		const struct member *member = view_member(view, id);
		enum raft_role seat = consensus_role(council->consensus, id);
		struct command command = {
			.peer = id, .session = member->session, .voter = seat == RAFT_ROLE_VOTER};

		if (member->voter != command.voter)
			command.kind = COMMAND_VOTER;
		else if (member->stale_store && member->state != MEMBER_REMOVED && seat == RAFT_ROLE_NONE)
			command.kind = COMMAND_TRUST_STORE;
		else if (member->retiring && seat == RAFT_ROLE_NONE)
			command.kind = COMMAND_REMOVE;
		else
			continue;
		council_propose(council, &command);
		return false;
	}
	return true;
}

static bool can_spare(const struct voters *voters, const struct census *census, peer_id voter)
{
	return voter && voter != voters->env->self &&
	       2 * (census->heard - in_reach(voters, voter)) > census->voters - 1;
}

/* Who should lose a seat next, if anyone. */
static peer_id surplus(const struct voters *voters, const struct census *census, uint32_t seats)
{
	if (census->going && census->going != voters->env->self &&
	    (census->fit > 0 || !in_reach(voters, census->going)))
		return can_spare(voters, census, census->going) ? census->going : census->dead;
	if (census->voters > seats && !census->going)
		return census->dead ? census->dead : census->other_fit;
	return 0;
}

void voters_adjust(struct voters *voters)
{
	struct consensus *consensus = voters->council->consensus;
	const struct view *view = consensus_state(consensus);

	if (!record_seats(voters->council, view))
		return;
	struct census census = take_census(voters, view);
	uint32_t seats = count_seats(view, census.tiebreaker);
	peer_id leaver = surplus(voters, &census, seats);

	if (census.fit + (census.tiebreaker != 0) < seats && census.candidate)
		consensus_promote(consensus, census.candidate);
	else if (can_spare(voters, &census, leaver))
		consensus_remove(consensus, leaver);
	else if ((census.going || census.tiebreaker) && census.other_fit &&
		 !is_fit(view_member(view, voters->env->self)))
		consensus_transfer(consensus, census.other_fit);
	else if (census.idle_spare)
		consensus_remove(consensus, census.idle_spare);
	else
		return;
	env_wake(voters->env, voters->env->now);
}
