/* Finds or makes the stream that a policy calls for. */
#include "core/write/placement.h"

#include "core/replica/policy.h"
#include "core/runtime/budget.h"

#include <errno.h>

#define ROOM_TIGHT (4 * ROOM_RESERVED) /* With less, new files go elsewhere if they can. */

static uint64_t room_of(const struct peer *peer, peer_id other)
{
	if (other == peer->self)
		return cache_room(peer);
	return peer_hears(peer, other) ? contact_of(peer, other)->room : UINT64_MAX;
}

/* The least room among the partial peers that would keep a file with this home. */
static uint64_t room_at(const struct peer *peer, peer_id home, const struct policy *policy)
{
	const struct stream_config *config =
		view_stream_config(peer->view, view_find_stream(peer->view, home, policy));
	uint64_t least = room_of(peer, home);

	for (uint32_t i = 0; config && i < config->shadow_count; i++)
		if (view_role(peer->view, config->shadows[i])->learns_streams)
			least = LESSER(least, room_of(peer, config->shadows[i]));
	return least;
}

peer_id home_with_room(const struct peer *peer, peer_id home, const struct policy *policy)
{
	if (!view_role(peer->view, home)->learns_streams || room_at(peer, home, policy) >= ROOM_TIGHT)
		return home;
	uint64_t most = room_at(peer, home, policy) + ROOM_RESERVED / 2;

	for (peer_id other = 1; other <= peer->view->member_count; other++) {
		if (view_may_keep(peer->view, other) && peer_hears(peer, other) &&
		    room_at(peer, other, policy) > most) {
			most = room_at(peer, other, policy);
			home = other;
		}
	}
	return home;
}

int placement_find_stream(struct peer *peer, peer_id home, const struct policy *policy, struct retry *retry,
			  stream_id *id)
{
	const struct stream *stream = peer_stream(peer, view_find_stream(peer->view, home, policy));

	if (stream) {
		*id = stream->id;
		return stream->applied ? 0 : CALL_WAITS;
	}
	if (peer->view->stream_count == STREAMS_MAX)
		return -ENOSPC;
	if (council_retry_due(peer, retry))
		council_propose(
			peer, &(struct command){.kind = COMMAND_ADD_STREAM, .peer = home, .policy = *policy});
	return CALL_WAITS;
}

/* An edge can be no root, so its files stay with their directory's. */
static peer_id home_for_new(struct peer *peer, const struct inode *directory,
			    const struct file_policy *placement)
{
	const struct stream_config *config = view_stream_config(peer->view, directory->stream);

	peer_id home = peer->self;

	if (placement->root)
		return placement->root;
	if (peer_role(peer)->needs_host)
		home = view_find_stream(peer->view, config->home, &placement->policy) ? config->home
										      : config->root;
	return home_with_room(peer, home, &placement->policy);
}

int placement_for_new_file(struct peer *peer, const struct inode *directory, struct retry *retry,
			   stream_id *stream)
{
	struct file_policy placement = policy_in_force(peer, directory->id);
	int result = placement_find_stream(peer, home_for_new(peer, directory, &placement), &placement.policy,
					   retry, stream);
	const struct stream_config *config = view_stream_config(peer->view, *stream);

	/* While all keepers of that stream are away, the file could not be written there. */
	if (result >= 0 && config && !view_root_present(peer->view, config)) {
		*stream = directory->stream;
		return 0;
	}
	return result;
}
