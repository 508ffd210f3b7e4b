/* Walks every extent of the replica and checks it, and then runs the comparison. */
#include "core/scrub/scrub.h"

#include "core/replica/inodes.h"

#include <errno.h>
#include <sys/stat.h>

#define READ_BUDGET (8 * MIB) /* Bytes in one run. */
#define CELL_COST (4 * KIB)   /* The bytes that an inode or an extent counts for. */
#define READ_AHEAD (2 * MIB)
#define SOURCE_WAIT_TIME SECONDS(2) /* How long to wait for a peer with a good copy to come into reach. */

struct scrub_state {
	struct pending pending;
	struct inode inode; /* The file that is being checked. Before the first, its id is 0. */
	bool file_done, found_bad, damaged; /* These are about that file. */
	uint64_t at;
	usec unreadable_since;         /* Since when the extent at `at` has been unreadable; or 0. */
	struct compare_job *comparing; /* NULL until all extents are checked. */
};

static struct scrub *scrub_of(const struct scrub_state *state)
{
	return CONTAINER_OF(state->pending.call, struct scrub, call);
}

static void finish_file(struct scrub_state *state)
{
	struct scrub *scrub = scrub_of(state);

	scrub->repaired += state->found_bad && !state->damaged;
	if (state->damaged && scrub->damaged++ < SCRUB_NAMED_MAX)
		scrub->named[scrub->damaged - 1] = state->inode.id;
	state->file_done = true;
	state->found_bad = state->damaged = false;
	state->at = 0;
	state->unreadable_since = 0;
}

/* Check the extent as far as the end of a chunk. Returns false if that must wait for the disk or for a
 * fetch. */
static bool check_extent(struct scrubber *scrubber, struct scrub_state *state, const struct extent *extent)
{
	const struct inode *inode = &state->inode;
	const struct stream *stream = streams_get(scrubber->streams, inode->stream);
	struct slice bytes;
	int error = content_read(scrubber->replica, extent, &bytes);

	if (error == -ENOMEDIUM && !(stream && stream->whole) && !cache_retains(scrubber->cache, inode)) {
		state->at = extent->end;
		return true;
	}
	if (error == -EAGAIN) {
		content_check(scrubber->replica, inode->id, extent->end, extent->end + READ_AHEAD, true);
		return false;
	}
	uint64_t chunk = GREATER(state->at, extent->start) / CHUNK;
	enum fetch_miss miss =
		error ? fetch_chunk(scrubber->fetches, inode->id, chunk, FETCH_VERIFY) : MISS_NONE;

	/* A file that is pinned may not have been fetched yet, which is no damage. */
	state->found_bad |= error && (error != -ENOMEDIUM || (stream && stream->whole));
	if (error && !state->unreadable_since)
		state->unreadable_since = scrubber->env->now;
	if (error && miss != MISS_LOST &&
	    (!miss || scrubber->env->now - state->unreadable_since < (state->damaged ? 0 : SOURCE_WAIT_TIME)))
		return false;
	state->damaged |= error != 0;
	state->unreadable_since = 0;
	state->at = LESSER(extent->end, (chunk + 1) * CHUNK);
	scrub_of(state)->bytes += state->at - GREATER(extent->start, chunk * CHUNK);
	return true;
}

static int step_scrub(struct pending *pending)
{
	struct scrubber *scrubber = pending->owner;
	struct scrub_state *state = CONTAINER_OF(pending, struct scrub_state, pending);
	struct scrub *scrub = scrub_of(state);
	uint64_t start = scrub->bytes;
	struct extent extent;

	if (!replica_readable(scrubber->replica))
		return CALL_WAITS;
	if (state->comparing)
		return compare_run(state->comparing) ? 0 : CALL_WAITS;
	for (uint64_t cost = 0; cost + scrub->bytes - start < READ_BUDGET; cost += CELL_COST) {
		if (state->file_done) {
			if (!inode_next(scrubber->replica, state->inode.id, &state->inode)) {
				if (!scrubber->env->role->has_files)
					return 0;
				state->comparing = compare_start(scrubber->comparer, scrub, pending->id);
				break;
			}
			state->file_done = S_ISDIR(state->inode.mode) || !state->inode.names;
			scrub->files += !state->file_done;
		} else if (!content_next(scrubber->replica, state->inode.id, state->at, &extent)) {
			finish_file(state);
		} else if (!check_extent(scrubber, state, &extent)) {
			return CALL_WAITS;
		}
	}
	env_wake(scrubber->env, scrubber->env->now);
	return CALL_WAITS;
}

static void receive_digests(struct pending *pending, peer_id from, const struct message *message)
{
	struct scrub_state *state = CONTAINER_OF(pending, struct scrub_state, pending);

	if (state->comparing && message->kind == MESSAGE_DIGESTS)
		compare_receive(state->comparing, from, &message->digests);
}

static void release_scrub(struct pending *pending)
{
	struct scrub_state *state = CONTAINER_OF(pending, struct scrub_state, pending);

	if (state->comparing)
		compare_free(state->comparing);
}

void scrub_start(struct scrubber *scrubber, struct scrub *scrub)
{
	static const struct call_type type = {.step = step_scrub,
					      .timeout_error = -ETIMEDOUT,
					      .receive = receive_digests,
					      .release = release_scrub};
	struct scrub_state *state = allocate(sizeof(*state));

	state->file_done = true;
	scrub->call.timeout = NEVER;
	calls_start(scrubber->calls, &type, scrubber, &state->pending, &scrub->call);
}
