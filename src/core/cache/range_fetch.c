/* Waits for the chunks of a range, and reads ahead. */
#include "core/cache/range_fetch.h"

#include <errno.h>

#define AHEAD_MAX (8 * MIB) /* The most that one call waits for, and the most that is read ahead. */
/* How long to wait for a peer that has the content to come into reach, as after a start. */
#define SOURCE_WAIT_TIME SECONDS(2)

struct range_call {
	struct pending pending;
	file_id file;
	uint64_t first, next, end; /* Chunk numbers. Those before `next` are done. */
	uint32_t flags;
	bool lost;              /* Some chunk is on no peer. */
	uint64_t seen_progress; /* `progress` of struct env at the last step. */
	usec began, due;
};

/* Returns whether the chunk is still to be waited for; otherwise `*result` says how it has ended. */
static bool must_wait_for(struct range_fetches *range_fetches, struct range_call *range, uint64_t chunk,
			  int *result)
{
	bool verify = range->flags & FETCH_VERIFY;
	int state = content_check(range_fetches->replica, range->file, chunk * CHUNK, (chunk + 1) * CHUNK,
				  verify);
	enum fetch_miss miss = state && state != -EAGAIN
				       ? fetch_chunk(range_fetches->fetches, range->file, chunk, range->flags)
				       : MISS_NONE;

	*result = 0;
	if (state == -EAGAIN)
		range->due = 0;
	if (miss == MISS_LOST)
		*result = -ENODATA;
	else if ((miss == MISS_DOWN || miss == MISS_UNREACHABLE) &&
		 range_fetches->env->now - (miss == MISS_UNREACHABLE && leases_in_touch(range_fetches->leases)
						    ? range->began
						    : range_fetches->env->started) >=
			 SOURCE_WAIT_TIME)
		*result = -EHOSTUNREACH;
	return state && !*result;
}

static int step_range(struct pending *pending)
{
	struct range_fetches *range_fetches = pending->owner;
	struct range_call *range = CONTAINER_OF(pending, struct range_call, pending);
	int result = 0;

	if (!replica_readable(range_fetches->replica) ||
	    (range->seen_progress == range_fetches->env->progress && range_fetches->env->now < range->due))
		return CALL_WAITS;
	range->seen_progress = range_fetches->env->progress;
	range->due = range_fetches->env->now + TICK;
	for (; range->next < range->end && !must_wait_for(range_fetches, range, range->next, &result);
	     range->next++) {
		range->lost |= result == -ENODATA;
		if (result && !(result == -ENODATA && (range->flags & FETCH_BACKGROUND)))
			return result;
		calls_restart_timeout(range_fetches->env, pending);
	}
	if (range->next == range->end)
		return range->lost ? -ENODATA : 0;
	if (!(range->flags & FETCH_VERIFY))
		fetch_prefetch(range_fetches->fetches, range->file, range->next * CHUNK,
			       (range->end - range->next) * CHUNK, range->flags);
	/* The timeout is for finding a source, not for a slow link. */
	if (range_fetches->env->now - range_fetches->fetches->answered_at < TICK &&
	    ((range->flags & FETCH_BACKGROUND) ||
	     range_fetches->env->now - range->began < SLOW_LINK_TIMEOUTS * pending->timeout))
		calls_restart_timeout(range_fetches->env, pending);
	return CALL_WAITS;
}

static const struct call_type range_type = {.step = step_range, .timeout_error = -ETIMEDOUT};

void range_fetch_start(struct range_fetches *range_fetches, file_id file, uint64_t offset, uint64_t size,
		       uint32_t flags, struct call *call)
{
	struct range_call *range = allocate(sizeof(*range));

	offset = LESSER(offset, FILE_SIZE_MAX);
	*range = (struct range_call){.file = file,
				     .first = offset / CHUNK,
				     .next = offset / CHUNK,
				     .end = (offset + LESSER(size, AHEAD_MAX) + CHUNK - 1) / CHUNK,
				     .flags = flags,
				     .began = range_fetches->env->now};
	calls_add(range_fetches->calls, &range_type, range_fetches, &range->pending, call);
	env_wake(range_fetches->env, range_fetches->env->now);
}

bool range_fetch_awaits(const struct range_fetches *range_fetches, file_id file, const struct extent *extent)
{
	const struct pending *pending;

	TAILQ_FOREACH (pending, &range_fetches->calls->waiting, link) {
		const struct range_call *range = CONTAINER_OF(pending, struct range_call, pending);

		if (pending->type == &range_type && range->file == file &&
		    extent->end > range->first * CHUNK && extent->start < range->end * CHUNK)
			return true;
	}
	return false;
}

/* How many bytes to fetch beyond a read. That doubles while the reads are sequential. */
static uint64_t read_ahead(struct range_fetches *range_fetches, file_id file, uint64_t offset, uint64_t size)
{
	struct sequential_read *reader = &range_fetches->sequential[file % SEQUENTIAL_READS];
	bool in_sequence =
		reader->file == file && offset + CHUNK >= reader->missed && offset <= reader->end + CHUNK;
	uint64_t most = LESSER(AHEAD_MAX, range_fetches->cache->queue.capacity / 4);

	if (!in_sequence)
		reader->ahead = offset == 0 ? CHUNK : 0;
	else if (offset / CHUNK > reader->missed / CHUNK)
		reader->ahead = LESSER(2 * reader->ahead + CHUNK, most);
	*reader = (struct sequential_read){file, offset, offset + size + reader->ahead, reader->ahead};
	return reader->ahead;
}

void range_fetch_for_read(struct range_fetches *range_fetches, file_id file, uint64_t offset, size_t size,
			  bool damaged, struct call *call)
{
	env_read_clock(range_fetches->env);
	offset = LESSER(offset, FILE_SIZE_MAX);
	range_fetch_start(range_fetches, file, offset, size, damaged ? FETCH_VERIFY : 0, call);
	if (!damaged)
		fetch_prefetch(range_fetches->fetches, file, offset,
			       size + read_ahead(range_fetches, file, offset, size), 0);
}
