/* Grants leases, and adds up those that this peer has been granted. */
#include "core/cluster/leases.h"

/* When the lease that a voter has granted to this peer's session ends. */
static usec lease_end_from(const struct leases *leases, peer_id voter)
{
	const struct contact *contact = contact_of(leases->contacts, voter);

	if (voter == leases->env->self)
		return session_may_vote(leases->session) ? NEVER : 0;
	return contact->lease_session == leases->session->id ? contact->lease_until : 0;
}

/* A majority of the voters in force need not overlap with one of the pending view once those differ by
 * two. */
static bool is_outdated(const struct leases *leases, peer_id holder)
{
	const struct view *view = leases->env->view, *pending = leases->pending;
	uint32_t changes = 0;

	if (!pending)
		return false;
	for (peer_id id = 1; id <= pending->member_count; id++)
		changes += view_member(pending, id)->voter !=
			   (id <= view->member_count && view_member(view, id)->voter);
	struct presence next = view_presence(pending, holder);

	return changes > 1 || next.state == MEMBER_DOWN || next.state == MEMBER_REMOVED ||
	       next.session != view_presence(view, holder).session;
}

void lease_recompute(struct leases *leases)
{
	const struct peer_list voters = leases->contacts->voters;
	usec longest = 0;

	EACH_PEER_IN (voters, a) {
		usec until = leases->session->id ? lease_end_from(leases, a) : 0;
		uint32_t grantors = 0;

		if (until <= longest)
			continue;
		EACH_PEER_IN (voters, b)
			grantors += lease_end_from(leases, b) >= until;
		if (2 * grantors > voters.count)
			longest = until;
	}
	if (!lease_valid(leases) && longest > leases->env->now)
		contacts_announce(leases->contacts);
	leases->until = longest;
}

bool lease_valid(const struct leases *leases)
{
	return leases->env->now < leases->until && leases->session->id && !leases->outdated;
}

bool leases_in_touch(const struct leases *leases)
{
	const struct contacts *contacts = leases->contacts;

	return lease_valid(leases) || ((contacts->is_edge || (contacts->large && leases->session->id)) &&
				       contacts->upstream && contacts_hear(contacts, contacts->upstream) &&
				       contact_of(contacts, contacts->upstream)->in_touch);
}

void leases_note_pending(struct leases *leases, const struct view *pending)
{
	leases->pending = pending;
	leases->outdated = is_outdated(leases, leases->env->self);
}

void leases_on_view(struct leases *leases)
{
	const struct view *view = leases->env->view;

	leases->gone_until = 0;
	for (peer_id other = 1; other <= view->member_count; other++)
		if (member_gone(view_member(view, other)))
			leases->gone_until = GREATER(leases->gone_until,
						     contact_of(leases->contacts, other)->granted_until);
	for (uint32_t i = 0; i < view->edge_session_count; i++) {
		const struct contact *edge = contacts_find(leases->contacts, view->edge_sessions[i].edge);

		if (edge && view->edge_sessions[i].down)
			leases->gone_until = GREATER(leases->gone_until, edge->granted_until);
	}
}

void leases_check_grants_ended(struct leases *leases)
{
	bool ended = leases->gone_until <= leases->env->now;

	if (ended && !leases->grants_ended)
		contacts_announce(leases->contacts);
	leases->grants_ended = ended;
}

/* The number of voters that the view in force has added or removed, compared with the contacts' list. */
static uint32_t count_voter_changes(const struct leases *leases)
{
	const struct peer_list voters = leases->contacts->voters;
	uint32_t changes = 0;

	for (peer_id id = 1; id <= leases->env->view->member_count; id++)
		changes += view_member(leases->env->view, id)->voter !=
			   peers_include(voters.ids, voters.count, id);
	return changes;
}

static void inherit(struct leases *leases, struct contact *contact, bool inherits)
{
	usec lease = LEASE + contact->round_trip, end = leases->env->now + lease + lease / LEASE_DRIFT;

	leases->old_leases_end = GREATER(leases->old_leases_end, end);
	if (inherits && contact->id != leases->env->self)
		contact->granted_until = GREATER(contact->granted_until, end);
}

void leases_inherit(struct leases *leases)
{
	const struct view *view = leases->env->view;
	uint32_t changes = count_voter_changes(leases);
	bool inherits = changes > 1 || leases->env->now < leases->old_leases_end;

	if (changes == 0 || leases->contacts->count == 0 || leases->contacts->is_edge)
		return;
	for (peer_id other = 1; other <= leases->contacts->count; other++)
		inherit(leases, contact_of(leases->contacts, other),
			inherits && contact_of(leases->contacts, other)->present);
	for (uint32_t i = 0; i < view->edge_session_count; i++)
		inherit(leases, contact_of(leases->contacts, view->edge_sessions[i].edge), inherits);
}

void lease_grant(struct leases *leases, peer_id to, struct heartbeat *heartbeat)
{
	struct contact *contact = contact_of(leases->contacts, to);

	/* A lease would end between two slow heartbeats. */
	if (!contact->their_sent || !contact->present || !session_may_vote(leases->session) ||
	    is_outdated(leases, to) || leases->contacts->is_edge ||
	    (leases->contacts->large && !contact->fast))
		return;
	heartbeat->granted = contact->session;
	heartbeat->lease = LEASE + contact->round_trip;
	contact->granted_until = GREATER(contact->granted_until, contact->arrived + heartbeat->lease +
									 heartbeat->lease / LEASE_DRIFT);
}

void leases_assume_granted(struct leases *leases)
{
	for (peer_id other = 1; other <= leases->contacts->count; other++)
		if (other != leases->env->self && contact_of(leases->contacts, other)->present)
			contact_of(leases->contacts, other)->granted_until = leases->env->now + LEASE;
	for (struct contact *edge = leases->contacts->edges; edge; edge = edge->hh.next)
		if (edge->present)
			edge->granted_until = leases->env->now + LEASE;
}

void leases_note_sessions_ended(struct leases *leases)
{
	leases->sessions_view = view_version_of(leases->env->view);
}

void leases_reset(struct leases *leases)
{
	ZERO_FROM(leases, struct leases, until);
}
