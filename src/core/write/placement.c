/* Finds or makes the stream that a policy calls for. */
#include "core/write/placement.h"

#include "core/replica/policy.h"
#include "core/runtime/budget.h"
#include "core/runtime/calls.h"

#include <errno.h>

#define ROOM_LOW (4 * ROOM_RESERVED) /* With less free space, new files go to another home if they can. */

/* Free bytes at a peer. One that is not heard counts as having plenty. */
static uint64_t room_of(const struct placement *placement, peer_id other)
{
	if (other == placement->env->self)
		return placement->own_room(placement);
	return contacts_hear(placement->contacts, other) ? contact_of(placement->contacts, other)->room
							 : UINT64_MAX;
}

/* The least room among the partial peers that would keep a file with this home. */
static uint64_t room_at(const struct placement *placement, peer_id home, const struct policy *policy)
{
	const struct stream_config *config = view_stream_config(
		placement->env->view, view_find_stream(placement->env->view, home, policy));
	uint64_t least = room_of(placement, home);

	for (uint32_t i = 0; config && i < config->shadow_count; i++)
		if (view_role(placement->env->view, config->shadows[i])->learns_streams)
			least = LESSER(least, room_of(placement, config->shadows[i]));
	return least;
}

peer_id placement_home_with_room(const struct placement *placement, peer_id home, const struct policy *policy)
{
	if (!view_role(placement->env->view, home)->learns_streams ||
	    room_at(placement, home, policy) >= ROOM_LOW)
		return home;
	uint64_t most = room_at(placement, home, policy) + ROOM_RESERVED / 2;

	for (peer_id other = 1; other <= placement->env->view->member_count; other++) {
		if (view_may_keep(placement->env->view, other) && contacts_hear(placement->contacts, other) &&
		    room_at(placement, other, policy) > most) {
			most = room_at(placement, other, policy);
			home = other;
		}
	}
	return home;
}

int placement_find_stream(struct placement *placement, peer_id home, const struct policy *policy,
			  struct retry *retry, stream_id *id)
{
	const struct stream *stream =
		streams_get(placement->streams, view_find_stream(placement->env->view, home, policy));

	if (stream) {
		*id = stream->id;
		return stream->applied ? 0 : CALL_WAITS;
	}
	if (placement->env->view->stream_count == STREAMS_MAX)
		return -ENOSPC;
	if (council_retry_due(placement->council, retry))
		council_propose(
			placement->council,
			&(struct command){.kind = COMMAND_ADD_STREAM, .peer = home, .policy = *policy});
	return CALL_WAITS;
}

/* A new file's home is the root that its policy names, or else this peer. An edge cannot be a root, so its
 * files go to the home or the root of their directory. */
static peer_id home_for_new(struct placement *placement, const struct inode *directory,
			    const struct file_policy *wanted)
{
	const struct stream_config *config = view_stream_config(placement->env->view, directory->stream);
	peer_id home = placement->env->self;

	if (wanted->root)
		return wanted->root;
	if (placement->env->role->needs_host)
		home = view_find_stream(placement->env->view, config->home, &wanted->policy) ? config->home
											     : config->root;
	return placement_home_with_room(placement, home, &wanted->policy);
}

int placement_for_new_file(struct placement *placement, const struct inode *directory, struct retry *retry,
			   stream_id *stream)
{
	struct file_policy wanted = policy_in_force(placement->replica, placement->env->view, directory->id);
	int result = placement_find_stream(placement, home_for_new(placement, directory, &wanted),
					   &wanted.policy, retry, stream);
	const struct stream_config *config = view_stream_config(placement->env->view, *stream);

	/* While all keepers of that stream are away, the file could not be written there. So it starts in its
	 * directory's stream. */
	if (result >= 0 && config && !view_root_present(placement->env->view, config)) {
		*stream = directory->stream;
		return 0;
	}
	return result;
}
