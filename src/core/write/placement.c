/* Finds or makes the stream that a policy calls for. */
#include "core/write/placement.h"

#include "core/runtime/calls.h"
#include "core/stream/retirement.h"

#include <errno.h>

#define NEW_FILE_BYTES (16 * MIB) /* A new file is taken to grow to this size. */
/* A file is copied to follow a writer if it has at most this many bytes, or this many for each one
 * written. */
#define CHEAP_COPY_BYTES (16 * MIB)
#define COPIED_PER_WRITTEN 16

static int find_own_stream(struct placement *placement, const struct destination_query *query,
			   struct retry *retry, stream_id *id)
{
	const struct stream *stream = streams_get(
		placement->streams, view_find_stream(placement->env->view, query->home, query->policy, 0));

	if (stream) {
		*id = stream->id;
		if (stream->config->retired)
			stream_revive(stream, retry);
		return stream->applied && !stream->config->retired ? 0 : CALL_WAITS;
	}
	if (placement->env->view->stream_count == STREAMS_MAX)
		return -ENOSPC;
	if (council_retry_due(placement->council, retry))
		council_propose(placement->council, &(struct command){.kind = COMMAND_ADD_STREAM,
								      .peer = query->home,
								      .policy = *query->policy});
	return CALL_WAITS;
}

/* Take the home's own stream, unless it is filling and another has clearly more room. A stream that would be
 * better still is opened for later files. */
static int choose_stream(struct placement *placement, struct destination_query *query, struct retry *retry,
			 stream_id *id)
{
	int result = find_own_stream(placement, query, retry, id);

	if (result != 0 || !placement->streams->has_learners)
		return result;
	query->loads = space_loads(placement->streams->space);
	query->distance_max = UINT32_MAX;
	struct destination best =
		destination_assess(placement->streams, query, streams_get(placement->streams, *id));

	if (best.fill < FILL_HIGH)
		return 0;
	struct destination other =
		destination_find(placement->streams, query, LESSER(best.fill, FILL_UNUSABLE - 1) + 1);

	if (other.stream && destination_cost(other) + (best.fill < FILL_FULL ? FILL_TOLERANCE / 2 : 0) <
				    destination_cost(best))
		best = other;
	if (best.fill >= FILL_HIGH)
		destination_open(placement->streams, query, best.fill - FILL_TOLERANCE / 2,
				 &placement->open_due);
	*id = best.stream;
	return 0;
}

/* A new file's home is the root that its policy names, or else this peer. An edge cannot be a root, so its
 * files go to the home or the root of their directory. */
static peer_id home_for_new(const struct placement *placement, const struct inode *directory,
			    const struct file_policy *wanted)
{
	const struct view *view = placement->env->view;
	const struct stream_config *config = view_stream_config(view, directory->stream);

	if (wanted->root || !placement->env->role->needs_host)
		return wanted->root ? wanted->root : placement->env->self;
	const struct stream_config *own =
		view_stream_config(view, view_find_stream(view, config->home, &wanted->policy, 0));

	return own && !own->retired ? config->home : config->root;
}

int placement_for_new_file(struct placement *placement, const struct inode *directory, struct retry *retry,
			   stream_id *stream)
{
	struct file_policy wanted = policy_in_force(placement->replica, placement->env->view, directory->id);
	struct destination_query query = {.policy = &wanted.policy,
					  .bytes = NEW_FILE_BYTES,
					  .home = home_for_new(placement, directory, &wanted),
					  .home_fixed = wanted.root};
	int result = choose_stream(placement, &query, retry, stream);
	const struct stream_config *config = view_stream_config(placement->env->view, *stream);

	/* While all keepers of that stream are away, the file could not be written there. So it starts in its
	 * directory's stream. */
	if (result >= 0 && config && !config->retired && !view_root_present(placement->env->view, config)) {
		*stream = directory->stream;
		return 0;
	}
	return result;
}

int placement_for_policy(struct placement *placement, const struct inode *file,
			 const struct file_policy *wanted, struct retry *retry, stream_id *stream)
{
	const struct stream_config *config = view_stream_config(placement->env->view, file->stream);
	struct destination_query query = {.policy = &wanted->policy,
					  .bytes = space_cost(1, file->allocated),
					  .from = config,
					  .home = wanted->root ? wanted->root : config->home,
					  .home_fixed = wanted->root};

	if (view_member(placement->env->view, query.home)->state == MEMBER_REMOVED)
		query.home = config->root;
	return choose_stream(placement, &query, retry, stream);
}

stream_id placement_near_writer(struct placement *placement, const struct inode *file, peer_id writer,
				uint64_t written)
{
	const struct view *view = placement->env->view;
	const struct stream_config *config = view_stream_config(view, file->stream);
	const struct stream *own =
		streams_get(placement->streams, view_find_stream(view, writer, &config->policy, 0));
	struct destination_query query = {.loads = space_loads(placement->streams->space),
					  .policy = &config->policy,
					  .bytes = space_cost(1, file->allocated),
					  .from = config,
					  .distance_max = UINT32_MAX};

	if (!own || own->config->root != writer || own->config->retired || !view_is_fit(view, writer) ||
	    policy_in_force(placement->replica, view, file->id).root)
		return 0;
	struct destination found = destination_assess(placement->streams, &query, own);

	return found.copies == 0 ||
			       (found.fill < FILL_ROOMY && (file->allocated <= CHEAP_COPY_BYTES ||
							    file->allocated / COPIED_PER_WRITTEN <= written))
		       ? own->id
		       : 0;
}
