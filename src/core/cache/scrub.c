/* Walks every extent of the replica and checks it. */
#include "core/cache/scrub.h"

#include "core/replica/inodes.h"

#include <errno.h>
#include <sys/stat.h>

#define READ_BUDGET (8 * MIB) /* In one run. */
#define CELL_COST (4 * KIB)   /* What an inode or an extent counts for. */
#define READ_AHEAD (2 * MIB)
#define AWAY_TIME SECONDS(2) /* For a peer that may have a good copy to come into reach. */

struct scrubbing {
	struct pending pending;
	struct inode inode; /* In hand; before the first, its id is 0. */
	bool finished, mended, spoilt;
	uint64_t at;
	usec troubled; /* Since when the extent at `at` has been unreadable; or 0. */
};

static struct scrub *scrub_of(const struct scrubbing *scrubbing)
{
	return CONTAINER_OF(scrubbing->pending.call, struct scrub, call);
}

static void close_file(struct scrubbing *scrubbing)
{
	struct scrub *scrub = scrub_of(scrubbing);

	scrub->repaired += scrubbing->mended && !scrubbing->spoilt;
	if (scrubbing->spoilt && scrub->damaged++ < SCRUB_NAMED_MAX)
		scrub->named[scrub->damaged - 1] = scrubbing->inode.id;
	scrubbing->finished = true;
	scrubbing->mended = scrubbing->spoilt = false;
	scrubbing->at = 0;
	scrubbing->troubled = 0;
}

/* Returns whether to go on past this extent. */
static bool check_extent(struct scrubber *scrubber, struct scrubbing *scrubbing, const struct extent *extent)
{
	const struct inode *inode = &scrubbing->inode;
	const struct stream *stream = streams_get(scrubber->streams, inode->stream);
	struct slice bytes;
	int error = content_read(scrubber->replica, extent, &bytes);

	if (error == -ENOMEDIUM && !(stream && stream->whole) && !retention_covers(scrubber->cache, inode)) {
		scrubbing->at = extent->end;
		return true;
	}
	if (error == -EAGAIN) {
		content_check(scrubber->replica, inode->id, extent->end, extent->end + READ_AHEAD, true);
		return false;
	}
	uint64_t chunk = GREATER(scrubbing->at, extent->start) / CHUNK;
	enum fetch_miss miss =
		error ? fetch_chunk(scrubber->fetches, inode->id, chunk, FETCH_VERIFY) : MISS_NONE;

	if (error && !scrubbing->troubled)
		scrubbing->troubled = scrubber->env->now;
	if (error && miss != MISS_LOST &&
	    (!miss || scrubber->env->now - scrubbing->troubled < (scrubbing->spoilt ? 0 : AWAY_TIME)))
		return false;
	scrubbing->spoilt |= error != 0;
	scrubbing->mended |= scrubbing->troubled != 0;
	scrubbing->troubled = 0;
	scrubbing->at = LESSER(extent->end, (chunk + 1) * CHUNK);
	scrub_of(scrubbing)->bytes += scrubbing->at - GREATER(extent->start, chunk * CHUNK);
	return true;
}

static int step_scrub(struct pending *pending)
{
	struct scrubber *scrubber = pending->owner;
	struct scrubbing *scrubbing = CONTAINER_OF(pending, struct scrubbing, pending);
	struct scrub *scrub = scrub_of(scrubbing);
	uint64_t start = scrub->bytes;
	struct extent extent;

	if (!replica_readable(scrubber->replica))
		return CALL_WAITS;
	for (uint64_t cost = 0; cost + scrub->bytes - start < READ_BUDGET; cost += CELL_COST) {
		if (scrubbing->finished) {
			if (!inode_next(scrubber->replica, scrubbing->inode.id, &scrubbing->inode))
				return 0;
			scrubbing->finished = S_ISDIR(scrubbing->inode.mode) || !scrubbing->inode.names;
			scrub->files += !scrubbing->finished;
		} else if (!content_next(scrubber->replica, scrubbing->inode.id, scrubbing->at, &extent)) {
			close_file(scrubbing);
		} else if (!check_extent(scrubber, scrubbing, &extent)) {
			return CALL_WAITS;
		}
	}
	env_wake(scrubber->env, scrubber->env->now);
	return CALL_WAITS;
}

void scrub_start(struct scrubber *scrubber, struct scrub *scrub)
{
	static const struct call_type type = {.step = step_scrub, .timeout_error = -ETIMEDOUT};
	struct scrubbing *scrubbing = allocate(sizeof(*scrubbing));

	scrubbing->finished = true;
	scrub->call.timeout = NEVER;
	calls_start(scrubber->calls, &type, scrubber, &scrubbing->pending, &scrub->call);
}
