/* Takes one step at a time towards the right set of voters. */
#include "core/cluster/voters.h"

#include "core/model/level.h"
#include "core/raft/consensus.h"

/* The state of the council as the leader sees it. Each id is 0 if there is no such member. */
struct voter_summary {
	uint32_t voters, reachable; /* All voters, and those that are heard and can vote now. */
	uint32_t eligible;          /* The number of voters that pass is_eligible(). */
	peer_id down;               /* A voter that is down. */
	peer_id outgoing;           /* A voter that must not stay one; see removal_priority(). */
	peer_id tiebreaker;         /* A voter that stops or has stopped, and stays one. */
	bool keeps_stopped;     /* Some voter that stops or has stopped stays one for view_voters_min(). */
	peer_id other_eligible; /* An eligible voter other than this peer, and in reach. */
	peer_id candidate;      /* The best peer to be given a vote. */
	peer_id idle_spare;     /* A spare in Raft that is not the candidate. */
};

static bool is_eligible(const struct member *member)
{
	return member->state == MEMBER_UP && member_may_vote(member) && !member->stale_store &&
	       !member->retiring;
}

/* A member that is down may still be heard for a moment, by what it sent before a partition. */
static bool in_reach(const struct voters *voters, peer_id other)
{
	return other == voters->env->self ||
	       (contacts_hear(voters->contacts, other) && contact_of(voters->contacts, other)->votes &&
		view_member(consensus_state(voters->council->consensus), other)->state != MEMBER_DOWN);
}

/* An older release would wait in vain to be removed as a voter, or as the leader would remove a tiebreaker at
 * a bad time. */
static bool voters_know_tiebreakers(const struct view *view)
{
	for (uint32_t i = 0; i < view->member_count; i++)
		if (view->members[i].voter && session_nonce_level(view->members[i].session_nonce) < LEVEL_2)
			return false;
	return true;
}

/* Whether the members that stay are an even number, so that one more voter makes it odd, and those of them
 * that are up would be a majority of that council. */
static bool one_voter_short(const struct view *view)
{
	uint32_t staying = 0, eligible = 0;

	for (const struct member *member = view->members; member < view->members + view->member_count;
	     member++) {
		if (!member_staying(member))
			continue;
		if (member->stale_store || member->retiring ||
		    (member->state == MEMBER_DOWN && !member->voter))
			return false;
		staying++;
		eligible += is_eligible(member);
	}
	return staying % 2 == 0 && staying < view_voters_max(view) && 2 * eligible > staying + 1;
}

static bool is_stopped(const struct member *member)
{
	return !member->stale_store && !member->retiring &&
	       (member->state == MEMBER_LEAVING || member->state == MEMBER_LEFT);
}

static bool has_no_voter_to_spare(const struct view *view)
{
	return view_min_copies(view) > 1 && view_count_voters(view) <= view_voters_min(view);
}

/* A voter that is still stopping is preferred to one that has stopped, since it can wait for the others to be
 * removed. */
static peer_id find_tiebreaker(const struct view *view)
{
	peer_id found = 0;

	for (peer_id id = 1; id <= view->member_count; id++) {
		const struct member *member = view_member(view, id);

		if (member->voter && is_stopped(member) &&
		    (!found ||
		     (member->state == MEMBER_LEAVING && view_member(view, found)->state == MEMBER_LEFT)))
			found = id;
	}
	return found && one_voter_short(view) && voters_know_tiebreakers(view) ? found : 0;
}

/* A tiebreaker adds two voters: itself, and the member that would be left out to keep the number odd. */
static uint32_t target_voter_count(const struct view *view, peer_id tiebreaker)
{
	return GREATER(view_voters_wanted(view) + (tiebreaker ? 2 : 0), view_voters_min(view));
}

/* Whether this peer is to stay a voter while it is stopped, with no change of voters still to come. */
static bool stays_a_voter(const struct view *view, peer_id self)
{
	bool replaceable = false, others_stay = true;

	for (peer_id id = 1; id <= view->member_count; id++) {
		const struct member *member = view_member(view, id);

		replaceable |= !member->voter && is_eligible(member);
		others_stay &= id == self || !member->voter || member_staying(member);
	}
	if (has_no_voter_to_spare(view) && !replaceable)
		return true;
	return others_stay && find_tiebreaker(view) == self &&
	       view_count_voters(view) == target_voter_count(view, self);
}

bool voters_allow_stop(const struct voters *voters)
{
	bool led_by_other = false;

	if (!view_member(voters->env->view, voters->env->self)->voter)
		return true;
	EACH_PEER_IN (voters->contacts->voters, voter)
		led_by_other |= voter != voters->env->self && contacts_hear(voters->contacts, voter) &&
				contact_of(voters->contacts, voter)->leads;
	return led_by_other && stays_a_voter(voters->env->view, voters->env->self);
}

/* The voter with the highest priority is removed first. Those that are gone or may go at any moment come
 * first, and this peer last. */
static int removal_priority(const struct voters *voters, const struct view *view, peer_id outgoing)
{
	if (!outgoing || outgoing == voters->env->self)
		return outgoing ? 1 : 0;
	if (!in_reach(voters, outgoing))
		return 4;
	return view_member(view, outgoing)->state == MEMBER_LEFT ? 3 : 2;
}

static void count_voter(const struct voters *voters, const struct view *view, peer_id id,
			struct voter_summary *summary)
{
	const struct member *member = view_member(view, id);

	summary->voters++;
	summary->reachable += in_reach(voters, id);
	if (is_eligible(member)) {
		summary->eligible++;
		if (id != voters->env->self && in_reach(voters, id))
			summary->other_eligible = id;
	} else if (member->state == MEMBER_DOWN && !member->stale_store && !member->retiring) {
		summary->down = id;
	} else if (is_stopped(member) && has_no_voter_to_spare(view)) {
		summary->keeps_stopped = true;
	} else if (id != summary->tiebreaker &&
		   removal_priority(voters, view, id) > removal_priority(voters, view, summary->outgoing)) {
		summary->outgoing = id;
	}
}

static struct voter_summary summarise_voters(const struct voters *voters, const struct view *view)
{
	const struct consensus *consensus = voters->council->consensus;
	struct voter_summary summary = {.tiebreaker = find_tiebreaker(view)};

	for (peer_id id = 1; id <= view->member_count; id++) {
		const struct member *member = view_member(view, id);
		enum raft_role role = consensus_role(consensus, id);

		if (role == RAFT_ROLE_VOTER)
			count_voter(voters, view, id, &summary);
		else if (is_eligible(member) && in_reach(voters, id) &&
			 (!summary.candidate || role == RAFT_ROLE_SPARE))
			summary.candidate = id;
	}
	for (peer_id id = 1; id <= view->member_count; id++)
		if (consensus_role(consensus, id) == RAFT_ROLE_SPARE && id != summary.candidate)
			summary.idle_spare = id;
	return summary;
}

/* Propose the next command that brings the view in line with Raft's configuration, which peers outside the
 * council cannot see. Returns true if the view needs none. */
static bool record_voters(struct council *council, const struct view *view)
{
	for (peer_id id = 1; id <= view->member_count; id++) {
		const struct member *member = view_member(view, id);
		enum raft_role role = consensus_role(council->consensus, id);
		struct command command = {
			.peer = id, .session = member->session, .voter = role == RAFT_ROLE_VOTER};

		if (member->voter != command.voter)
			command.kind = COMMAND_VOTER;
		else if (member->stale_store && member->state != MEMBER_REMOVED && role == RAFT_ROLE_NONE)
			command.kind = COMMAND_TRUST_STORE;
		else if (member->retiring && role == RAFT_ROLE_NONE)
			command.kind = COMMAND_REMOVE;
		else
			continue;
		council_propose(council, &command);
		return false;
	}
	return true;
}

/* Whether a majority of the remaining voters would be reachable without this one. */
static bool can_remove(const struct voters *voters, const struct voter_summary *summary, peer_id voter)
{
	return voter && voter != voters->env->self &&
	       2 * (summary->reachable - in_reach(voters, voter)) > summary->voters - 1;
}

/* The voter to remove next, or 0. */
static peer_id choose_removal(const struct voters *voters, const struct voter_summary *summary,
			      uint32_t target)
{
	if (summary->outgoing && summary->outgoing != voters->env->self &&
	    (summary->eligible > 0 || !in_reach(voters, summary->outgoing)))
		return can_remove(voters, summary, summary->outgoing) ? summary->outgoing : summary->down;
	if (summary->voters > target && !summary->outgoing)
		return summary->down ? summary->down : summary->other_eligible;
	return 0;
}

void voters_adjust(struct voters *voters)
{
	struct consensus *consensus = voters->council->consensus;
	const struct view *view = consensus_state(consensus);

	if (!record_voters(voters->council, view))
		return;
	struct voter_summary summary = summarise_voters(voters, view);
	uint32_t target = target_voter_count(view, summary.tiebreaker);
	peer_id to_remove = choose_removal(voters, &summary, target);

	if (summary.eligible + (summary.tiebreaker != 0) < target && summary.candidate)
		consensus_promote(consensus, summary.candidate);
	else if (can_remove(voters, &summary, to_remove))
		consensus_remove(consensus, to_remove);
	else if ((summary.outgoing || summary.tiebreaker || summary.keeps_stopped) &&
		 summary.other_eligible && !is_eligible(view_member(view, voters->env->self)))
		consensus_transfer(consensus, summary.other_eligible);
	else if (summary.idle_spare)
		consensus_remove(consensus, summary.idle_spare);
	else
		return;
	env_wake(voters->env, voters->env->now);
}
