/* Proposes this peer's sessions and addresses until the view has them. */
#include "core/cluster/membership.h"

#include <stdio.h>
#include <string.h>

#include "core/cluster/edge_session.h"

/* Whether some other member has been heard, and none of those heard has a later view. */
static bool view_confirmed(const struct membership *membership)
{
	bool heard = false;

	for (peer_id other = 1; other <= membership->env->view->member_count; other++) {
		if (other == membership->env->self || !contacts_hear(membership->contacts, other))
			continue;
		if (!view_version_reaches(view_version_of(membership->env->view),
					  contact_of(membership->contacts, other)->view))
			return false;
		heard = true;
	}
	return heard;
}

void membership_set_addresses(struct membership *membership, const char *addresses)
{
	(void)snprintf(membership->addresses, sizeof(membership->addresses), "%s", addresses);
	membership->addresses_retry = (struct retry){0};
}

/* Whether programs would notice nothing but a short pause if the session ended now. */
static bool session_safe_to_end(struct membership *membership)
{
	session_id session = membership->session->id;

	return membership->session->last_locking_id != session && lease_valid(membership->leases) &&
	       replica_readable(membership->replica) &&
	       !cells_next_listed(&membership->replica->cells, TAG_EPHEMERAL, session, 1);
}

static void publish_addresses(struct membership *membership)
{
	struct command command = {
		.kind = COMMAND_ADDRESSES, .peer = membership->env->self, .session = membership->session->id};

	if (!membership->session->id || membership->session->leaving ||
	    strcmp(session_member(membership->env)->profile.addresses, membership->addresses) == 0 ||
	    !council_retry_due(membership->council, &membership->addresses_retry))
		return;
	memcpy(command.profile.addresses, membership->addresses, sizeof(command.profile.addresses));
	if (membership->env->view->level >= LEVEL_2)
		council_propose(membership->council, &command);
	else if (session_safe_to_end(membership))
		session_end(membership->session);
}

void membership_run(struct membership *membership)
{
	const struct member *member = session_member(membership->env);

	if (membership->contacts->is_edge) {
		edge_session_run(membership->council, &membership->start_retry);
		return;
	}
	if (membership->env->now < membership->session->votes_from && view_confirmed(membership))
		session_confirm_view(membership->session);
	publish_addresses(membership);
	if (membership->session->id || membership->session->superseded ||
	    (membership->session->leaving && !membership->session->requested) ||
	    session_removed(membership->session) || membership->council->disk_monitor->withdrawn ||
	    membership->env->disk->synced(membership->env->disk) < membership->session->sync_ticket ||
	    !council_retry_due(membership->council, &membership->start_retry))
		return;
	struct command command = {.kind = COMMAND_START_SESSION,
				  .peer = membership->env->self,
				  .session = member->session,
				  .session_nonce = membership->session->nonce,
				  .store_nonce = membership->session->identity.store_nonce,
				  .stale_store = membership->session->identity.copied};

	(void)snprintf(command.profile.addresses, sizeof(command.profile.addresses), "%s",
		       membership->addresses);
	session_note_requested(membership->session);
	council_propose(membership->council, &command);
}
