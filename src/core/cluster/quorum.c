/* Counts the voters' opinions. */
#include "core/cluster/quorum.h"

typedef bool opinion(const struct quorum *quorum, peer_id voter, const void *matter);

static bool majority(const struct quorum *quorum, opinion *holds, const void *matter)
{
	uint32_t ayes = 0;

	EACH_PEER_IN(quorum->contacts->voters, voter)
	ayes += contacts_hear(quorum->contacts, voter) && holds(quorum, voter, matter);
	return 2 * ayes > quorum->contacts->voters.count;
}

static bool accuses(const struct quorum *quorum, peer_id voter, const void *matter)
{
	const struct contact *suspects = matter;

	return voter == quorum->env->self
		       ? suspects->suspected
		       : contact_lists(contact_of(quorum->contacts, voter)->suspects, suspects->session);
}

static bool any_voter_hears(const struct quorum *quorum, peer_id member)
{
	EACH_PEER_IN(quorum->contacts->voters, voter)
	if (voter == quorum->env->self ? route_is_direct(quorum->routes, member)
				       : voter != member && contacts_hear(quorum->contacts, voter) &&
						 contact_reaches(quorum->contacts, voter, member))
		return true;
	return false;
}

/* A member that fills its uplink with data for one voter can lose its heartbeats to the others. */
bool quorum_suspects(struct quorum *quorum, peer_id member)
{
	struct contact *contact = contact_of(quorum->contacts, member);

	if (!majority(quorum, accuses, contact)) {
		contact->majority_suspects_since = 0;
		return false;
	}
	if (!contact->majority_suspects_since)
		contact->majority_suspects_since = quorum->env->now;
	return quorum->env->now - contact->majority_suspects_since >= CONGESTION_MAX ||
	       !any_voter_hears(quorum, member);
}

static bool has_fenced(const struct quorum *quorum, peer_id voter, const void *matter)
{
	const struct contact *contact = contact_of(quorum->contacts, voter);

	if (voter == quorum->env->self)
		return quorum->leases->fenced;
	return contact->fenced && view_version_reaches(contact->view, *(const struct view_version *)matter);
}

bool quorum_fenced(const struct quorum *quorum, struct view_version view)
{
	return majority(quorum, has_fenced, &view);
}

static bool can_vote(const struct quorum *quorum, peer_id voter, const void *matter)
{
	(void)matter;
	return voter == quorum->env->self ? session_may_vote(quorum->session)
					  : contact_of(quorum->contacts, voter)->votes;
}

bool quorum_reachable(const struct quorum *quorum)
{
	return majority(quorum, can_vote, NULL);
}

bool quorum_ended_sessions_fenced(const struct quorum *quorum)
{
	return quorum_fenced(quorum, quorum->leases->sessions_view);
}
