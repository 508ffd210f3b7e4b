/* Has a member drained and removed, and gives up on a drain that makes no progress. */
#include "core/stream/removal.h"

#include <errno.h>

#define STALL_TIME SECONDS(20)

enum drain_state {
	DRAIN_NOT_SEEN,
	DRAIN_SEEN,     /* The view has shown the member draining. */
	DRAIN_GIVEN_UP, /* The member has then been away for STALL_TIME. */
};

struct removal {
	struct pending pending;
	peer_id member;
	bool at_once;
	enum drain_state drain;
	struct retry retry;
	usec live_at;
};

uint64_t removal_bytes_kept(const struct streams *streams, peer_id member)
{
	uint64_t bytes = 0;

	EACH_LIVE_STREAM (streams, stream)
		bytes += config_has_keeper(stream->config, member)
				 ? LESSER(usage_of(streams->usage, stream->id).bytes, SPACE_MAX)
				 : 0;
	return bytes;
}

static void propose_drain(struct removals *removals, struct retry *retry, peer_id member, bool draining)
{
	if (council_retry_due(removals->streams->council, retry))
		council_propose(
			removals->streams->council,
			&(struct command){.kind = COMMAND_DRAIN, .peer = member, .draining = draining});
}

static void note_progress(struct removals *removals)
{
	const struct streams *streams = removals->streams;
	peer_id self = removals->env->self;
	uint64_t kept = removal_bytes_kept(streams, self), to_fetch = contacts_to_fetch(streams->contacts);

	EACH_LIVE_STREAM (streams, stream)
		kept += config_has_keeper(stream->config, self) + (stream->config->root == self);
	if (kept < removals->least_kept || to_fetch < removals->to_fetch)
		removals->progressed_at = removals->env->now;
	removals->least_kept = LESSER(removals->least_kept, kept);
	removals->to_fetch = to_fetch;
}

void removals_tick(struct removals *removals)
{
	const struct env *env = removals->env;
	const struct member *own = view_member(env->view, env->self);

	if (!own->draining || own->retiring || !lease_valid(removals->streams->leases)) {
		removals->least_kept = UINT64_MAX;
		removals->progressed_at = env->now;
		return;
	}
	note_progress(removals);
	if (env->now - removals->progressed_at > STALL_TIME)
		propose_drain(removals, &removals->retry, env->self, false);
}

/* A member that is away may only be restarting, so the drain waits for it a while. */
static void await_drain(struct removals *removals, struct removal *removal, bool live)
{
	if (live)
		removal->live_at = removals->env->now;
	if (removal->drain != DRAIN_GIVEN_UP)
		removal->drain =
			removals->env->now - removal->live_at > STALL_TIME ? DRAIN_GIVEN_UP : DRAIN_SEEN;
	if (removal->drain == DRAIN_GIVEN_UP)
		propose_drain(removals, &removal->retry, removal->member, false);
	else if (leases_in_touch(removals->streams->leases))
		calls_restart_timeout(removals->env, &removal->pending);
}

/* Returns 0 if the member is to be removed without a drain. */
static int step_drain(struct removals *removals, struct removal *removal, bool draining, bool live)
{
	if (draining && (live || removal->drain != DRAIN_NOT_SEEN)) {
		await_drain(removals, removal, live);
		return CALL_WAITS;
	}
	if (removal->drain == DRAIN_SEEN)
		return -ENOSPC; /* The member has called it off; see removals_tick(). */
	if (!live)
		return 0;
	removal->drain = DRAIN_NOT_SEEN;
	propose_drain(removals, &removal->retry, removal->member, true);
	return CALL_WAITS;
}

/* Such streams are about to get another root; see retirement.h. */
static bool keeps_only_empty_streams(const struct streams *streams, peer_id member)
{
	if (streams->env->view->level < LEVEL_2 || !usage_known(streams->usage) ||
	    member_present(view_member(streams->env->view, member)))
		return false;
	EACH_LIVE_STREAM (streams, stream)
		if (!view_root_present(streams->env->view, stream->config) &&
		    usage_of(streams->usage, stream->id).files)
			return false;
	return streams->count > 0;
}

static int propose_removal(struct removals *removals, struct removal *removal, const struct command *command)
{
	if (!council_retry_due(removals->streams->council, &removal->retry))
		return CALL_WAITS;
	int result = command_try(removals->env->view, command);

	if (result > 0)
		council_propose(removals->streams->council, command);
	if (result >= 0 || keeps_only_empty_streams(removals->streams, removal->member))
		return CALL_WAITS;
	return result;
}

static int step_removal(struct pending *pending)
{
	struct removals *removals = pending->owner;
	struct removal *removal = CONTAINER_OF(pending, struct removal, pending);
	const struct view *view = removals->env->view;
	const struct member *member = view_member(view, removal->member);
	struct command command = {.kind = COMMAND_RETIRE, .peer = removal->member};

	if (!council_permits(removals->env, removals->env->self, &command))
		return -EROFS;
	council_attend(removals->streams->council);
	if (!member || view_is_revoked(view, removal->member))
		return member ? 0 : -ENOENT;
	/* An edge cannot tell whether another is in the roster. */
	if (view_is_edge(view, removal->member) && removals->streams->contacts->is_edge) {
		if (council_retry_due(removals->streams->council, &removal->retry))
			council_propose(removals->streams->council, &command);
		return CALL_WAITS;
	}
	if (view_edge_is_gone(view, removal->member))
		return 0;
	bool live = !member->retiring && view->level >= LEVEL_2 && view_may_keep(view, removal->member);

	if (live && !member->draining && view_count_keeping_members(view) <= view_min_copies(view))
		return view_min_copies(view) > 1 ? -ERANGE : -EBUSY;
	int result = removal->at_once || member->retiring
			     ? 0
			     : step_drain(removals, removal, member->draining, live);

	return result ? result : propose_removal(removals, removal, &command);
}

void removal_start(struct removals *removals, peer_id member, bool at_once, struct call *call)
{
	static const struct call_type type = {.step = step_removal, .timeout_error = -ETIMEDOUT};
	struct removal *removal = allocate(sizeof(*removal));

	removal->member = member;
	removal->at_once = at_once;
	calls_start(removals->calls, &type, removals, &removal->pending, call);
}
