/* Founds a new council from the members that are in reach. */
#include "core/cluster/recovery.h"

#include "copse/core/peer/status.h"
#include "core/cluster/leases.h"
#include "core/cluster/quorum.h"
#include "core/peer/peer_state.h"

#include <errno.h>
#include <stdlib.h>

static bool survives(const struct peer *peer, peer_id member)
{
	return peer_hears(peer, member) && view_member(peer->view, member)->state != MEMBER_REMOVED;
}

static bool keeper_survives(const struct peer *peer, const struct stream_config *config)
{
	bool found = survives(peer, config->root);

	for (uint32_t i = 0; i < config->shadow_count; i++)
		found |= survives(peer, config->shadows[i]);
	return found;
}

bool status_at_risk(struct peer *peer, peer_id root)
{
	for (uint32_t i = 0; i < peer->view->stream_count; i++)
		if (peer->view->streams[i].root == root && !keeper_survives(peer, &peer->view->streams[i]))
			return true;
	return false;
}

static int refound(struct peer *peer)
{
	const struct view *view = council_newest_view(peer);
	bool *survivors = reallocate(NULL, view->member_count + 1, sizeof(*survivors));
	bool needed = !quorum_reachable(peer);

	for (peer_id member = 1; member <= view->member_count; member++) {
		survivors[member] = survives(peer, member);
		needed |= status_at_risk(peer, member);
	}
	struct view *next = needed ? view_recover(view, peer->self, survivors) : NULL;

	free(survivors);
	if (!next)
		return needed ? -ENODATA : -EALREADY;
	council_found_anew(peer, next);
	session_trust_store(peer);
	peer_log(
		peer, SEVERITY_WARNING,
		"recovered: the members that are out of reach are removed, but for edges and read-only ones");
	return 0;
}

struct recovery {
	struct pending pending;
	uint32_t generation; /* Of the new council, or 0. */
};

static int step_recovery(struct peer *peer, struct pending *pending)
{
	struct recovery *recovery = CONTAINER_OF(pending, struct recovery, pending);

	if (!survives(peer, peer->self) || peer->membership.superseded)
		return -EKEYREVOKED;
	if (!member_may_vote(view_member(peer->view, peer->self)))
		return -EPERM;
	if (!recovery->generation) {
		int error = refound(peer);

		if (error)
			return error;
		recovery->generation = council_newest_view(peer)->generation;
	}
	return peer->view->generation >= recovery->generation && lease_valid(peer) ? 0 : CALL_WAITS;
}

void peer_recover(struct peer *peer, struct call *call)
{
	static const struct call_type type = {.step = step_recovery, .timeout_error = -ETIMEDOUT};
	struct recovery *recovery = allocate(sizeof(*recovery));

	calls_start(peer, &type, &recovery->pending, call);
}
