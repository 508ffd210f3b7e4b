/* Takes a stream over as its new root. */
#include "core/stream/failover.h"

#include "core/stream/apply.h"
#include "core/stream/stability.h"

#include <assert.h>

/* A new root waits this long, plus two round trips, for a member to report how far it has got. */
#define REPORT_TIMEOUT SECONDS(1)
/* After this long without progress, a new root gives up on the records that it cannot get or apply. */
#define COLLECT_TIMEOUT SECONDS(5)

static bool all_have_reported(const struct streams *streams, const struct root_state *root_state)
{
	for (peer_id other = 1; other <= streams->env->view->member_count; other++) {
		const struct member *member = view_member(streams->env->view, other);
		const struct contact *contact = contact_of(streams->contacts, other);

		if (other != streams->env->self && member_present(member) && member_in_trees(member) &&
		    !(contacts_hear(streams->contacts, other) &&
		      view_version_reaches(contact->view, root_state->chosen_in)) &&
		    streams->env->now - root_state->chosen_at < REPORT_TIMEOUT + 2 * contact->round_trip)
			return false;
	}
	return true;
}

void failover_run(struct stream *stream)
{
	struct root_state *root_state = stream->root_state;
	bool collecting = pull_ask(stream) || stream->applied != stream_received(stream);

	assert(root_state && !root_state->active);
	if (stream->contacts->large)
		contacts_want_members(stream->contacts, REPORT_TIMEOUT);
	/* A catch-up counts as progress only if this peer lacks stable records, as it may after a
	 * recovery. */
	if (stream->applied != root_state->takeover_applied ||
	    (collecting && stream->streams->hooks->catching_up(stream->streams) &&
	     stream->reported_stable > stream->applied)) {
		root_state->takeover_applied = stream->applied;
		root_state->takeover_progressed_at = stream->env->now;
	}
	if (!replica_readable(stream->replica) || !lease_valid(stream->leases) ||
	    !quorum_fenced(stream->quorum, root_state->chosen_in) ||
	    !all_have_reported(stream->streams, root_state) || epoch_of(stream->applied) >= stream->epoch ||
	    stream->applied < stream->config->last_retired_at ||
	    (collecting &&
	     stream->env->now - GREATER(root_state->takeover_progressed_at, root_state->chosen_at) <
		     COLLECT_TIMEOUT))
		return;
	stream_drop_unapplied(stream);
	stream->catchup_source = 0;
	assert(stream->applied == stream_received(stream));
	window_reset(&stream->window, &stream->log);
	stream_order_record(stream, &(struct record){.change.kind = CHANGE_EPOCH}, false);
	root_state->active = true;
	root_state->active_since = stream->env->now;
	root_want_stable(stream, stream->applied, 0);
	contacts_announce(stream->contacts);
	if (stream->config->home != stream->env->self)
		env_log(stream->env, SEVERITY_INFO, "now the root of the files of %s",
			view_name(stream->env->view, stream->config->home));
}
