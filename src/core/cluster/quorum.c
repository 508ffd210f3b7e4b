/* Counts the voters that agree on something. */
#include "core/cluster/quorum.h"

typedef bool voter_test(const struct quorum *quorum, peer_id voter, const void *context);

static bool majority(const struct quorum *quorum, voter_test *test, const void *context)
{
	uint32_t count = 0;

	EACH_PEER_IN (quorum->contacts->voters, voter)
		count += contacts_hear(quorum->contacts, voter) && test(quorum, voter, context);
	return 2 * count > quorum->contacts->voters.count;
}

static bool voter_suspects(const struct quorum *quorum, peer_id voter, const void *context)
{
	const struct contact *suspect = context;

	return voter == quorum->env->self
		       ? suspect->suspected
		       : contact_list_contains(contact_of(quorum->contacts, voter)->suspects,
					       suspect->session);
}

static bool any_voter_hears(const struct quorum *quorum, peer_id member)
{
	EACH_PEER_IN (quorum->contacts->voters, voter)
		if (voter == quorum->env->self ? route_is_direct(quorum->routes, member)
					       : voter != member && contacts_hear(quorum->contacts, voter) &&
							 contact_has_link_to(quorum->contacts, voter, member))
			return true;
	return false;
}

/* A member that fills its uplink with data for one voter can lose its heartbeats to the others. So a voter
 * that still hears the member delays the decision. */
bool quorum_suspects(struct quorum *quorum, peer_id member)
{
	struct contact *contact = contact_of(quorum->contacts, member);

	if (!majority(quorum, voter_suspects, contact)) {
		contact->majority_suspects_since = 0;
		return false;
	}
	if (!contact->majority_suspects_since)
		contact->majority_suspects_since = quorum->env->now;
	return quorum->env->now - contact->majority_suspects_since >= CONGESTION_MAX ||
	       !any_voter_hears(quorum, member);
}

static bool has_no_running_grant(const struct quorum *quorum, peer_id voter, const void *context)
{
	const struct contact *contact = contact_of(quorum->contacts, voter);

	if (voter == quorum->env->self)
		return quorum->leases->grants_ended;
	return contact->grants_ended &&
	       view_version_reaches(contact->view, *(const struct view_version *)context);
}

bool quorum_fenced(const struct quorum *quorum, struct view_version view)
{
	return majority(quorum, has_no_running_grant, &view);
}

static bool can_vote(const struct quorum *quorum, peer_id voter, const void *context)
{
	(void)context;
	return voter == quorum->env->self ? session_may_vote(quorum->session)
					  : contact_of(quorum->contacts, voter)->votes;
}

bool quorum_reachable(const struct quorum *quorum)
{
	return majority(quorum, can_vote, NULL) ||
	       (quorum->contacts->is_edge && leases_in_touch(quorum->leases));
}

bool quorum_ended_sessions_fenced(const struct quorum *quorum)
{
	return quorum_fenced(quorum, quorum->leases->sessions_view);
}
