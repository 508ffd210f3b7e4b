/* A clean stop: the peer hands over its roots, its children and its vote, and then leaves. */
#include "core/cluster/quorum.h"
#include "core/cluster/voters.h"
#include "core/peer/peer_state.h"
#include "core/stream/shadows.h"

#include <errno.h>

/* A peer that stops waits this long, half of a stop's time, for others to become shadows in its place. */
#define REPLACEMENT_TIME MILLISECONDS(2500)

static bool someone_stays(const struct peer *peer)
{
	for (peer_id other = 1; other <= peer->view->member_count; other++)
		if (other != peer->self && view_member(peer->view, other)->state == MEMBER_UP &&
		    member_may_vote(view_member(peer->view, other)) && peer_hears(peer, other))
			return true;
	return false;
}

static bool still_needed(const struct peer *peer, const struct stream *stream)
{
	const struct stream_config *config = stream->config;

	if (stream->tree.child_count && !stream->root_state)
		return true;
	if (view_count_possible_keepers(peer->view) == 0 || !view_root_present(peer->view, config))
		return false;
	if (config->root == peer->self || config_has_shadow(config, peer->self))
		return true;
	/* A root that is taking over may yet want records that only this peer has. */
	return peer_hears(peer, config->root) &&
	       epoch_of(vector_get(&contact_of(peer, config->root)->has, stream->id)) < config->epoch;
}

static bool has_duties(const struct peer *peer)
{
	EACH_STREAM (peer, stream)
		if (still_needed(peer, stream))
			return true;
	return !voters_can_spare_self(peer);
}

struct departure {
	struct pending pending;
	struct retry retry;
	struct vector kept; /* The streams of which it was a keeper. */
	usec replaced_by;
};

static bool awaits_replacement(const struct peer *peer, const struct departure *departure)
{
	EACH_STREAM (peer, stream)
		if (vector_get(&departure->kept, stream->id) &&
		    view_root_present(peer->view, stream->config) &&
		    stream->config->shadow_count < root_shadows_wanted(peer, stream))
			return peer->now < departure->replaced_by;
	return false;
}

static void release_departure(struct peer *peer, struct pending *pending)
{
	(void)peer;
	vector_clear(&CONTAINER_OF(pending, struct departure, pending)->kept);
}

static int step_departure(struct peer *peer, struct pending *pending)
{
	struct departure *departure = CONTAINER_OF(pending, struct departure, pending);
	const struct member *member = session_member(peer);
	struct command command = {
		.kind = COMMAND_MEMBER_STATE, .peer = peer->self, .session = member->session};

	if (!someone_stays(peer))
		return 0;
	/* A session that began after this peer was gone would end as if by a crash. */
	if (peer->membership.requested && !peer->membership.superseded && !session_removed(peer) &&
	    quorum_reachable(peer))
		return CALL_WAITS;
	/* Another peer may have begun to stop since this one found that it could keep its seat. */
	if (!peer_session(peer))
		return member->state == MEMBER_LEFT && peer->membership.last_session &&
				       !voters_can_spare_self(peer)
			       ? CALL_WAITS
			       : 0;
	command.state = member->state == MEMBER_UP ? MEMBER_LEAVING : MEMBER_LEFT;
	if ((command.state == MEMBER_LEAVING ||
	     (!has_duties(peer) && !awaits_replacement(peer, departure))) &&
	    council_retry_due(peer, &departure->retry))
		council_propose(peer, &command);
	return CALL_WAITS;
}

void peer_leave(struct peer *peer, struct call *call)
{
	static const struct call_type type = {
		.step = step_departure, .timeout_error = -ETIMEDOUT, .release = release_departure};
	struct departure *departure = allocate(sizeof(*departure));

	peer_read_clock(peer);
	departure->replaced_by = peer->now + REPLACEMENT_TIME;
	EACH_STREAM (peer, stream)
		vector_set(&departure->kept, stream->id, config_has_keeper(stream->config, peer->self));
	peer->membership.leaving = true;
	calls_start(peer, &type, &departure->pending, call);
}
