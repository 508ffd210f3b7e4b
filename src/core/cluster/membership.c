#include "core/cluster/membership.h"

#include "core/cluster/leases.h"
#include "core/peer/peer_state.h"

#include <stdio.h>
#include <string.h>

/* Whether some other member has been heard, and none of those heard has a later view. */
static bool view_confirmed(const struct peer *peer)
{
	bool heard = false;

	for (peer_id other = 1; other <= peer->view->member_count; other++) {
		if (other == peer->self || !peer_hears(peer, other))
			continue;
		if (!view_version_reaches(view_version_of(peer->view), contact_of(peer, other)->view))
			return false;
		heard = true;
	}
	return heard;
}

void peer_set_addresses(struct peer *peer, const char *addresses)
{
	(void)snprintf(peer->membership.addresses, sizeof(peer->membership.addresses), "%s", addresses);
	peer->membership.new_addresses = (struct retry){0};
}

/* Whether programs would notice nothing but a short pause if the session ended now. */
static bool session_dispensable(struct peer *peer)
{
	session_id session = peer_session(peer);

	return peer->membership.locked_in != session && lease_valid(peer) && peer_readable(peer) &&
	       !cells_next_listed(&peer->replica.cells, TAG_EPHEMERAL, session, 1);
}

static void publish_addresses(struct peer *peer)
{
	struct membership *membership = &peer->membership;
	struct command command = {
		.kind = COMMAND_ADDRESSES, .peer = peer->self, .session = membership->session};

	if (!membership->session || membership->leaving ||
	    strcmp(session_member(peer)->profile.addresses, membership->addresses) == 0 ||
	    !council_retry_due(peer, &membership->new_addresses))
		return;
	memcpy(command.profile.addresses, membership->addresses, sizeof(command.profile.addresses));
	if (peer->view->level >= LEVEL_2)
		council_propose(peer, &command);
	else if (session_dispensable(peer))
		session_end(peer);
}

void membership_run(struct peer *peer)
{
	struct membership *membership = &peer->membership;
	const struct member *member = session_member(peer);

	if (peer->now < membership->votes_from && view_confirmed(peer))
		membership->votes_from = 0;
	publish_addresses(peer);
	if (membership->session || membership->superseded ||
	    (membership->leaving && !membership->requested) || session_removed(peer) ||
	    peer->disk->synced(peer->disk) < membership->ticket ||
	    !council_retry_due(peer, &membership->start_retry))
		return;
	struct command hello = {.kind = COMMAND_START_SESSION,
				.peer = peer->self,
				.session = member->session,
				.session_nonce = membership->session_nonce,
				.store_nonce = membership->identity.store_nonce,
				.stale_store = membership->identity.copied};

	(void)snprintf(hello.profile.addresses, sizeof(hello.profile.addresses), "%s", membership->addresses);
	membership->requested = true;
	council_propose(peer, &hello);
}
