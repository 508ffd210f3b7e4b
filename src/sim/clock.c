#include "sim/clock.h"

#include <stdlib.h>
#include <xxhash.h>

struct alarm {
	usec when;
	uint64_t number;
	alarm_action *action;
	void *subject;
	uint64_t detail;
};

uint64_t dice_next(struct dice *dice)
{
	dice->state++;
	return XXH3_64bits(&dice->state, sizeof(dice->state));
}

uint64_t dice_below(struct dice *dice, uint64_t bound)
{
	return bound ? dice_next(dice) % bound : 0;
}

int64_t dice_between(struct dice *dice, int64_t least, int64_t most)
{
	return least + (int64_t)dice_below(dice, (uint64_t)(most - least + 1));
}

bool dice_percent(struct dice *dice, unsigned percent)
{
	return dice_below(dice, 100) < percent;
}

static bool earlier(const struct alarm *a, const struct alarm *b)
{
	return a->when != b->when ? a->when < b->when : a->number < b->number;
}

void clock_set(struct clock *clock, usec when, alarm_action *action, void *subject, uint64_t detail)
{
	struct alarm alarm = {GREATER(when, clock->now), clock->alarms_set++, action, subject, detail};
	size_t at = clock->count++;

	if (clock->count > clock->capacity) {
		clock->capacity = 2 * clock->count;
		clock->heap = reallocate(clock->heap, clock->capacity, sizeof(*clock->heap));
	}
	for (; at > 0 && earlier(&alarm, &clock->heap[(at - 1) / 2]); at = (at - 1) / 2)
		clock->heap[at] = clock->heap[(at - 1) / 2];
	clock->heap[at] = alarm;
}

bool clock_step(struct clock *clock, usec limit)
{
	if (clock->count == 0 || clock->heap[0].when > limit) {
		clock->now = GREATER(clock->now, limit);
		return false;
	}
	struct alarm first = clock->heap[0], last = clock->heap[--clock->count];
	size_t at = 0;

	for (size_t child = 1; child < clock->count; at = child, child = 2 * at + 1) {
		child += child + 1 < clock->count && earlier(&clock->heap[child + 1], &clock->heap[child]);
		if (!earlier(&clock->heap[child], &last))
			break;
		clock->heap[at] = clock->heap[child];
	}
	clock->heap[at] = last;
	clock->now = first.when;
	first.action(first.subject, first.detail);
	return true;
}

void clock_clear(struct clock *clock)
{
	free(clock->heap);
}
