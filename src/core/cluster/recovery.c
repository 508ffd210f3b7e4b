/* Founds a new council from the members that are in reach. */
#include "core/cluster/recovery.h"

#include <errno.h>
#include <stdlib.h>

static bool survives(const struct recovery *recovery, peer_id member)
{
	return contacts_reach(recovery->contacts, member) &&
	       view_member(recovery->env->view, member)->state != MEMBER_REMOVED;
}

static bool keeper_survives(const struct recovery *recovery, const struct stream_config *config)
{
	bool found = survives(recovery, config->root);

	for (uint32_t i = 0; i < config->shadow_count; i++)
		found |= survives(recovery, config->shadows[i]);
	return found;
}

bool recovery_loses_writes(struct recovery *recovery, peer_id root)
{
	for (uint32_t i = 0; i < recovery->env->view->stream_count; i++)
		if (recovery->env->view->streams[i].root == root &&
		    !recovery->env->view->streams[i].retired &&
		    !keeper_survives(recovery, &recovery->env->view->streams[i]))
			return true;
	return false;
}

static int found_new_council(struct recovery *recovery)
{
	const struct view *view = council_newest_view(recovery->council);
	bool *survivors = reallocate(NULL, view->member_count + 1, sizeof(*survivors));
	bool needed = !quorum_reachable(recovery->quorum);

	for (peer_id member = 1; member <= view->member_count; member++) {
		survivors[member] = survives(recovery, member);
		needed |= recovery_loses_writes(recovery, member);
	}
	struct view *next = needed ? view_recover(view, recovery->env->self, survivors) : NULL;

	free(survivors);
	if (!next)
		return needed ? -ENODATA : -EALREADY;
	council_bootstrap(recovery->council, next);
	session_trust_store(recovery->session);
	env_log(recovery->env, SEVERITY_WARNING,
		"recovered: the members that are out of reach are removed, but for edges and read-only ones");
	return 0;
}

struct recovery_call {
	struct pending pending;
	uint32_t generation; /* Of the new council; 0 until that is founded. */
};

static int step_recovery(struct pending *pending)
{
	struct recovery *recovery = pending->owner;
	struct recovery_call *attempt = CONTAINER_OF(pending, struct recovery_call, pending);

	if (!survives(recovery, recovery->env->self) || recovery->session->superseded)
		return -EKEYREVOKED;
	if (!member_may_vote(view_member(recovery->env->view, recovery->env->self)))
		return -EPERM;
	if (!attempt->generation) {
		int error = found_new_council(recovery);

		if (error)
			return error;
		attempt->generation = council_newest_view(recovery->council)->generation;
	}
	return recovery->env->view->generation >= attempt->generation && lease_valid(recovery->leases)
		       ? 0
		       : CALL_WAITS;
}

void recovery_start(struct recovery *recovery, struct call *call)
{
	static const struct call_type type = {.step = step_recovery, .timeout_error = -ETIMEDOUT};
	struct recovery_call *attempt = allocate(sizeof(*attempt));

	calls_start(recovery->calls, &type, recovery, &attempt->pending, call);
}
