/* A clean stop: the peer hands over its roots, its children and its vote, and then leaves. */
#include "copse/core/peer/peer.h"
#include "core/cluster/edge_session.h"
#include "core/peer/peer_state.h"
#include "core/stream/shadows.h"

#include <errno.h>

/* A peer that stops waits this long for others to become shadows in its place. That is half of the time that
 * a stop is given. */
#define REPLACEMENT_TIME MILLISECONDS(2500)

/* Whether another peer that may vote is up and in reach. If none is, there is nobody to hand over to. */
static bool someone_stays(const struct peer *peer)
{
	for (peer_id other = 1; other <= peer->env.view->member_count; other++)
		if (other != peer->env.self && view_member(peer->env.view, other)->state == MEMBER_UP &&
		    member_may_vote(view_member(peer->env.view, other)) &&
		    contacts_reach(&peer->contacts, other))
			return true;
	return false;
}

static bool still_needed(const struct peer *peer, const struct stream *stream)
{
	const struct stream_config *config = stream->config;

	if (stream->tree.child_count && !stream->root_state)
		return true;
	if (view_count_possible_keepers(peer->env.view) == 0 || !view_root_present(peer->env.view, config))
		return false;
	if (config->root == peer->env.self)
		return true;
	/* A shadow that nobody can replace stays one while it is stopped, if the least number of copies needs
	 * it. */
	if (config_has_shadow(config, peer->env.self))
		return view_count_possible_keepers(peer->env.view) >= view_min_copies(peer->env.view) ||
		       config->shadow_count >= view_min_copies(peer->env.view);
	/* A root that is taking over may yet want records that only this peer has. */
	return contacts_hear(&peer->contacts, config->root) &&
	       epoch_of(vector_get(&contact_of(&peer->contacts, config->root)->applied, stream->id)) <
		       config->epoch;
}

static bool has_duties(const struct peer *peer)
{
	EACH_LIVE_STREAM (&peer->streams, stream)
		if (still_needed(peer, stream))
			return true;
	return !voters_allow_stop(&peer->voters);
}

struct departure {
	struct pending pending;
	struct retry retry;
	struct vector keeper_of; /* Not 0 for the streams of which this peer was a keeper. */
	usec replacement_deadline;
};

static bool awaits_replacement(const struct peer *peer, const struct departure *departure)
{
	EACH_LIVE_STREAM (&peer->streams, stream)
		if (vector_get(&departure->keeper_of, stream->id) &&
		    view_root_present(peer->env.view, stream->config) &&
		    stream->config->shadow_count < root_shadows_wanted(stream))
			return peer->env.now < departure->replacement_deadline;
	return false;
}

static void release_departure(struct pending *pending)
{
	vector_clear(&CONTAINER_OF(pending, struct departure, pending)->keeper_of);
}

static int step_departure(struct pending *pending)
{
	struct peer *peer = pending->owner;
	struct departure *departure = CONTAINER_OF(pending, struct departure, pending);
	const struct member *member = session_member(&peer->env);
	struct command command = {
		.kind = COMMAND_MEMBER_STATE, .peer = peer->env.self, .session = member->session};

	if (!someone_stays(peer))
		return 0;
	if (peer->contacts.is_edge)
		return peer->session.superseded || edge_session_leave(&peer->council, &departure->retry)
			       ? 0
			       : CALL_WAITS;
	/* A session that began after this peer was gone would end as if by a crash. */
	if (peer->session.requested && !peer->session.superseded && !session_removed(&peer->session) &&
	    quorum_reachable(&peer->quorum))
		return CALL_WAITS;
	/* Another peer may have begun to stop since this one found that it could remain a voter. */
	if (!peer->session.id)
		return member->state == MEMBER_LEFT && peer->session.last_id &&
				       !voters_allow_stop(&peer->voters)
			       ? CALL_WAITS
			       : 0;
	command.state = member->state == MEMBER_UP ? MEMBER_LEAVING : MEMBER_LEFT;
	if ((command.state == MEMBER_LEAVING ||
	     (!has_duties(peer) && !awaits_replacement(peer, departure))) &&
	    council_retry_due(&peer->council, &departure->retry))
		council_propose(&peer->council, &command);
	return CALL_WAITS;
}

void peer_leave(struct peer *peer, struct call *call)
{
	static const struct call_type type = {
		.step = step_departure, .timeout_error = -ETIMEDOUT, .release = release_departure};
	struct departure *departure = allocate(sizeof(*departure));

	env_read_clock(&peer->env);
	departure->replacement_deadline = peer->env.now + REPLACEMENT_TIME;
	EACH_LIVE_STREAM (&peer->streams, stream)
		vector_set(&departure->keeper_of, stream->id,
			   config_has_keeper(stream->config, peer->env.self));
	session_begin_leaving(&peer->session);
	calls_start(&peer->calls, &type, peer, &departure->pending, call);
}
