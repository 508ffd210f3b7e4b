/* Waits for the chunks of a range, and reads ahead. */
#include "core/cache/range_fetch.h"

#include <errno.h>

#define AHEAD_MAX (8 * MIB)
#define AWAY_TIME SECONDS(2) /* For a peer that has the content to come into reach, as after a start. */

struct reading {
	struct pending pending;
	file_id file;
	uint64_t first, next, end; /* Chunks. */
	uint32_t flags;
	bool lost;
	uint64_t seen; /* The peer's progress at the last look. */
	usec began, due;
};

/* Returns whether the chunk is still to be waited for; otherwise `*result` says how it has ended. */
static bool awaited(struct range_fetches *range_fetches, struct reading *reading, uint64_t chunk, int *result)
{
	bool verify = reading->flags & FETCH_VERIFY;
	int state = content_check(range_fetches->replica, reading->file, chunk * CHUNK, (chunk + 1) * CHUNK,
				  verify);
	enum fetch_miss miss = state && state != -EAGAIN ? fetch_chunk(range_fetches->fetches, reading->file,
								       chunk, reading->flags)
							 : MISS_NONE;

	*result = 0;
	if (state == -EAGAIN)
		reading->due = 0;
	if (miss == MISS_LOST)
		*result = -ENODATA;
	else if ((miss == MISS_GONE || miss == MISS_AWAY) &&
		 range_fetches->env->now - (miss == MISS_AWAY && lease_valid(range_fetches->leases)
						    ? reading->began
						    : range_fetches->env->started) >=
			 AWAY_TIME)
		*result = -EHOSTUNREACH;
	return state && !*result;
}

static int step_reading(struct pending *pending)
{
	struct range_fetches *range_fetches = pending->owner;
	struct reading *reading = CONTAINER_OF(pending, struct reading, pending);
	int result = 0;

	if (!replica_readable(range_fetches->replica) ||
	    (reading->seen == range_fetches->env->progress && range_fetches->env->now < reading->due))
		return CALL_WAITS;
	reading->seen = range_fetches->env->progress;
	reading->due = range_fetches->env->now + TICK;
	for (; reading->next < reading->end && !awaited(range_fetches, reading, reading->next, &result);
	     reading->next++) {
		reading->lost |= result == -ENODATA;
		if (result && !(result == -ENODATA && (reading->flags & FETCH_BACKGROUND)))
			return result;
		calls_prolong(range_fetches->env, pending);
	}
	if (reading->next == reading->end)
		return reading->lost ? -ENODATA : 0;
	if (!(reading->flags & FETCH_VERIFY))
		fetch_prefetch(range_fetches->fetches, reading->file, reading->next * CHUNK,
			       (reading->end - reading->next) * CHUNK, reading->flags);
	/* The timeout is for finding a source, not for a slow link. */
	if (range_fetches->env->now - range_fetches->fetches->answered < TICK &&
	    range_fetches->env->now - reading->began < 6 * pending->patience)
		calls_prolong(range_fetches->env, pending);
	return CALL_WAITS;
}

static const struct call_type reading_type = {.step = step_reading, .timeout_error = -ETIMEDOUT};

void range_fetch_start(struct range_fetches *range_fetches, file_id file, uint64_t offset, uint64_t size,
		       uint32_t flags, struct call *call)
{
	struct reading *reading = allocate(sizeof(*reading));

	offset = LESSER(offset, FILE_SIZE_MAX);
	*reading = (struct reading){.file = file,
				    .first = offset / CHUNK,
				    .next = offset / CHUNK,
				    .end = (offset + LESSER(size, AHEAD_MAX) + CHUNK - 1) / CHUNK,
				    .flags = flags,
				    .began = range_fetches->env->now};
	calls_add(range_fetches->calls, &reading_type, range_fetches, &reading->pending, call);
	env_wake(range_fetches->env, range_fetches->env->now);
}

bool range_fetch_awaits(const struct range_fetches *range_fetches, file_id file, const struct extent *extent)
{
	const struct pending *pending;

	TAILQ_FOREACH (pending, &range_fetches->calls->waiting, link) {
		const struct reading *reading = CONTAINER_OF(pending, struct reading, pending);

		if (pending->type == &reading_type && reading->file == file &&
		    extent->end > reading->first * CHUNK && extent->start < reading->end * CHUNK)
			return true;
	}
	return false;
}

/* It doubles while reads go on in order. */
static uint64_t read_ahead(struct range_fetches *range_fetches, file_id file, uint64_t offset, uint64_t size)
{
	struct sequential_read *run = &range_fetches->sequential[file % SEQUENTIAL_READS];
	bool goes_on = run->file == file && offset + CHUNK >= run->missed && offset <= run->end + CHUNK;
	uint64_t most = LESSER(AHEAD_MAX, range_fetches->cache->queue.capacity / 4);

	if (!goes_on)
		run->ahead = offset == 0 ? CHUNK : 0;
	else if (offset / CHUNK > run->missed / CHUNK)
		run->ahead = LESSER(2 * run->ahead + CHUNK, most);
	*run = (struct sequential_read){file, offset, offset + size + run->ahead, run->ahead};
	return run->ahead;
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
