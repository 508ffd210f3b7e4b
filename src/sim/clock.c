#include "sim/clock.h"

#include <stdlib.h>
#include <xxhash.h>

struct timer {
	usec when;
	uint64_t number;
	timer_callback *callback;
	void *context;
	uint64_t argument;
};

uint64_t random_next(struct random *random)
{
	random->state++;
	return XXH3_64bits(&random->state, sizeof(random->state));
}

uint64_t random_below(struct random *random, uint64_t bound)
{
	return bound ? random_next(random) % bound : 0;
}

int64_t random_between(struct random *random, int64_t least, int64_t most)
{
	return least + (int64_t)random_below(random, (uint64_t)(most - least + 1));
}

bool random_percent(struct random *random, unsigned percent)
{
	return random_below(random, 100) < percent;
}

static bool earlier(const struct timer *a, const struct timer *b)
{
	return a->when != b->when ? a->when < b->when : a->number < b->number;
}

void clock_schedule(struct clock *clock, usec when, timer_callback *callback, void *context,
		    uint64_t argument)
{
	struct timer timer = {GREATER(when, clock->now), clock->timers_scheduled++, callback, context,
			      argument};
	size_t at = clock->count++;

	if (clock->count > clock->capacity) {
		clock->capacity = 2 * clock->count;
		clock->heap = reallocate(clock->heap, clock->capacity, sizeof(*clock->heap));
	}
	for (; at > 0 && earlier(&timer, &clock->heap[(at - 1) / 2]); at = (at - 1) / 2)
		clock->heap[at] = clock->heap[(at - 1) / 2];
	clock->heap[at] = timer;
}

bool clock_step(struct clock *clock, usec limit)
{
	if (clock->count == 0 || clock->heap[0].when > limit) {
		clock->now = GREATER(clock->now, limit);
		return false;
	}
	struct timer first = clock->heap[0], last = clock->heap[--clock->count];
	size_t at = 0;

	for (size_t child = 1; child < clock->count; at = child, child = 2 * at + 1) {
		child += child + 1 < clock->count && earlier(&clock->heap[child + 1], &clock->heap[child]);
		if (!earlier(&clock->heap[child], &last))
			break;
		clock->heap[at] = clock->heap[child];
	}
	clock->heap[at] = last;
	clock->now = first.when;
	first.callback(first.context, first.argument);
	return true;
}

void clock_clear(struct clock *clock)
{
	free(clock->heap);
}
