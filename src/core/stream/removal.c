/* Has a member drained and removed, and gives up on a drain that makes no progress. */
#include "core/stream/removal.h"

#include <errno.h>

#define STALL_TIME SECONDS(20)

struct removal {
	struct pending pending;
	peer_id member;
	bool at_once;
	bool stalled; /* The drain is being called off. */
	struct retry retry;
	usec progressed_at;
	uint64_t to_fetch;   /* By all members, at the last step. */
	uint64_t least_kept; /* The least that the member has kept so far, counting each stream as a byte. */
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

static void note_progress(struct removals *removals, struct removal *removal)
{
	const struct streams *streams = removals->streams;
	uint64_t kept = removal_bytes_kept(streams, removal->member), to_fetch = 0;

	EACH_LIVE_STREAM (streams, stream)
		kept += config_has_keeper(stream->config, removal->member) +
			(stream->config->root == removal->member);
	for (peer_id other = 1; other <= streams->contacts->count; other++)
		to_fetch += contact_of(streams->contacts, other)->store.to_fetch;

	if (kept < removal->least_kept || to_fetch < removal->to_fetch)
		removal->progressed_at = removals->env->now;
	removal->least_kept = LESSER(removal->least_kept, kept);
	removal->to_fetch = to_fetch;
}

static int drain(struct removals *removals, struct removal *removal)
{
	const struct view *view = removals->env->view;
	const struct member *member = view_member(view, removal->member);

	note_progress(removals, removal);
	if (!member->draining && removal->stalled)
		return -ENOSPC;

	removal->stalled |= removals->env->now - removal->progressed_at > STALL_TIME;
	if (member->draining != removal->stalled && lease_valid(removals->streams->leases))
		calls_restart_timeout(removals->env, &removal->pending);
	if (member->draining == removal->stalled &&
	    council_retry_due(removals->streams->council, &removal->retry))
		council_propose(removals->streams->council, &(struct command){.kind = COMMAND_DRAIN,
									      .peer = removal->member,
									      .draining = !removal->stalled});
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

static int step_removal(struct pending *pending)
{
	struct removals *removals = pending->owner;
	struct removal *removal = CONTAINER_OF(pending, struct removal, pending);
	const struct view *view = removals->env->view;
	const struct member *member = view_member(view, removal->member);
	struct command command = {.kind = COMMAND_RETIRE, .peer = removal->member};

	if (!council_permits(removals->env, removals->env->self, &command))
		return -EROFS;
	if (!member || member->state == MEMBER_REMOVED)
		return member ? 0 : -ENOENT;
	bool live = !member->retiring && view->level >= LEVEL_2 && view_may_keep(view, removal->member);

	if (live && !member->draining && view_count_keeping_members(view) <= view_min_copies(view))
		return view_min_copies(view) > 1 ? -ERANGE : -EBUSY;
	if (live && !removal->at_once)
		return drain(removals, removal);
	if (!council_retry_due(removals->streams->council, &removal->retry))
		return CALL_WAITS;
	int result = command_try(view, &command);

	if (result > 0)
		council_propose(removals->streams->council, &command);
	return result >= 0 || keeps_only_empty_streams(removals->streams, removal->member) ? CALL_WAITS
											   : result;
}

void removal_start(struct removals *removals, peer_id member, bool at_once, struct call *call)
{
	static const struct call_type type = {.step = step_removal, .timeout_error = -ETIMEDOUT};
	struct removal *removal = allocate(sizeof(*removal));

	removal->member = member;
	removal->at_once = at_once;
	removal->least_kept = UINT64_MAX;
	calls_start(removals->calls, &type, removals, &removal->pending, call);
}
