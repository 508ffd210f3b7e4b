/* Implements a set of ranges as a sorted array. */
#include "fs/ranges.h"

#include <stdlib.h>
#include <string.h>

/* Put `count` ranges in the place of those from `from` up to `to`. */
static void replace(struct ranges *ranges, size_t from, size_t to, const struct range *with, size_t count)
{
	ranges->items = reallocate(ranges->items, ranges->count + count, sizeof(*with));
	memmove(ranges->items + from + count, ranges->items + to, (ranges->count - to) * sizeof(*with));
	memcpy(ranges->items + from, with, count * sizeof(*with));
	ranges->count = ranges->count - (to - from) + count;
}

void ranges_add(struct ranges *ranges, struct range range)
{
	size_t from = 0, to;

	while (from < ranges->count && ranges->items[from].last + 1 < range.first)
		from++;
	for (to = from; to < ranges->count && ranges->items[to].first <= range.last + 1; to++) {
		range.first = LESSER(range.first, ranges->items[to].first);
		range.last = GREATER(range.last, ranges->items[to].last);
	}
	replace(ranges, from, to, &range, 1);
}

void ranges_remove(struct ranges *ranges, struct range range)
{
	struct range ends[2];
	size_t from = 0, to, count = 0;

	while (from < ranges->count && ranges->items[from].last < range.first)
		from++;
	for (to = from; to < ranges->count && ranges->items[to].first <= range.last;)
		to++;
	if (from == to)
		return;
	if (ranges->items[from].first < range.first)
		ends[count++] = (struct range){ranges->items[from].first, range.first - 1};
	if (ranges->items[to - 1].last > range.last)
		ends[count++] = (struct range){range.last + 1, ranges->items[to - 1].last};
	replace(ranges, from, to, ends, count);
}

bool ranges_overlap(const struct ranges *ranges, struct range range)
{
	for (size_t i = 0; i < ranges->count; i++)
		if (ranges->items[i].first <= range.last && range.first <= ranges->items[i].last)
			return true;
	return false;
}

void ranges_clear(struct ranges *ranges)
{
	free(ranges->items);
	*ranges = (struct ranges){0};
}
