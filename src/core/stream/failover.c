/* Takes a stream over as its new root. */
#include "core/stream/failover.h"

#include "core/cluster/leases.h"
#include "core/cluster/quorum.h"
#include "core/peer/peer_state.h"
#include "core/stream/apply.h"
#include "core/stream/stability.h"

#define POLL_TIME SECONDS(1)     /* For a member that is up to tell a new root how far it got. */
#define TAKEOVER_TIME SECONDS(5) /* After which a new root gives up on records that it cannot apply. */

static bool all_have_reported(const struct peer *peer, const struct root_state *root_state)
{
	for (peer_id other = 1; other <= peer->view->member_count; other++) {
		const struct member *member = view_member(peer->view, other);
		const struct contact *contact = contact_of(peer, other);

		if (other != peer->self && member_present(member) && member_in_trees(member) &&
		    !(peer_hears(peer, other) && view_version_reaches(contact->view, root_state->view)) &&
		    peer->now - root_state->since < POLL_TIME + 2 * contact->round_trip)
			return false;
	}
	return true;
}

void failover_run(struct peer *peer, struct stream *stream)
{
	struct root_state *root_state = stream->root_state;
	bool gathering = pull_ask(peer, stream) || stream->applied != stream_received(stream);

	/* A catch-up is worth waiting for only if this peer is no true keeper, as after a recovery. */
	if (stream->applied != root_state->gathered ||
	    (gathering && catchup_busy(peer) && stream->claimed > stream->applied)) {
		root_state->gathered = stream->applied;
		root_state->gathered_at = peer->now;
	}
	if (!peer_readable(peer) || !lease_valid(peer) || !quorum_fenced(peer, root_state->view) ||
	    !all_have_reported(peer, root_state) || epoch_of(stream->applied) >= stream->epoch ||
	    (gathering && peer->now - GREATER(root_state->gathered_at, root_state->since) < TAKEOVER_TIME))
		return;
	stream_drop_unapplied(stream);
	stream->gap_at = 0;
	window_reset(&stream->window, &stream->log);
	stream_order(peer, stream, &(struct record){.change.kind = CHANGE_EPOCH}, false);
	root_state->active = true;
	root_state->active_since = peer->now;
	root_want_stable(peer, stream, stream->applied, 0);
	contacts_announce(peer);
	if (stream->config->home != peer->self)
		peer_log(peer, SEVERITY_INFO, "now the root of the files of %s",
			 view_name(peer->view, stream->config->home));
}
