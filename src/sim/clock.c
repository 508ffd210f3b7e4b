/* Implements the virtual clock as a binary heap of timers. */
#include "sim/clock.h"

#include <stdlib.h>

struct timer {
	usec when;
	uint64_t number;
	timer_callback *callback;
	void *context;
	uint64_t argument;
};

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

void clock_run(struct clock *clock, usec time)
{
	usec end = clock->now + time;

	while (clock_step(clock, end))
		;
}

void clock_clear(struct clock *clock)
{
	free(clock->heap);
}
