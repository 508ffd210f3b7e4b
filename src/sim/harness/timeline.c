/* Implements the timeline as an array of updates, each with the sum and the greatest of its delays. */
#include "sim/harness/timeline.h"

#include <stdlib.h>

uint32_t timeline_make(struct timeline *timeline, usec made)
{
	timeline->updates = reallocate(timeline->updates, timeline->count + 1, sizeof(*timeline->updates));
	timeline->updates[timeline->count] = (struct timed_update){.made = made};
	return ++timeline->count;
}

void timeline_reach(struct timeline *timeline, uint64_t had, uint64_t has, usec now)
{
	for (; had < has; had++) {
		struct timed_update *update = &timeline->updates[had];

		update->longest = now - update->made;
		update->total += update->longest;
		update->reached++;
	}
}

struct delays timeline_delays(const struct timeline *timeline, usec first, usec end)
{
	struct delays sums = {0};
	uint32_t count = 0;

	for (uint32_t i = 0; i < timeline->count; i++) {
		const struct timed_update *update = &timeline->updates[i];

		if (update->made < first || update->made >= end)
			continue;
		count++;
		sums.to_each += (double)update->total;
		sums.to_last += (double)update->longest;
		sums.reached += update->reached;
	}
	return sums.reached > 0 ? (struct delays){sums.to_each / sums.reached, sums.to_last / count,
						  sums.reached / count}
				: sums;
}

void timeline_clear(struct timeline *timeline)
{
	free(timeline->updates);
}
