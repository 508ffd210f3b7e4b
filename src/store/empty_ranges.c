/* Keeps the empty ranges in a red-black tree. */
#include "store/empty_ranges.h"

#include <stdlib.h>

struct empty_range {
	RB_ENTRY(empty_range) node;
	struct slice low, high;
};

static int by_high(const struct empty_range *a, const struct empty_range *b)
{
	return slice_compare(a->high, b->high);
}

RB_GENERATE_INTERNAL(empty_range_tree, empty_range, node, by_high, __attribute__((unused)) static)

/* Find the range with low <= key < high. */
static struct empty_range *find(struct empty_ranges *ranges, struct slice key)
{
	struct empty_range wanted = {.high = key};
	struct empty_range *range = RB_NFIND(empty_range_tree, &ranges->tree, &wanted);

	if (range && slice_equal(range->high, key))
		range = RB_NEXT(empty_range_tree, &ranges->tree, range);
	return range && slice_compare(range->low, key) <= 0 ? range : NULL;
}

void empty_ranges_add(struct empty_ranges *ranges, struct slice low, struct slice high)
{
	struct empty_range *range = allocate(sizeof(*range));

	range->low = low;
	range->high = high;
	RB_INSERT(empty_range_tree, &ranges->tree, range);
}

bool empty_ranges_take(struct empty_ranges *ranges, struct slice key, struct slice *low, struct slice *high)
{
	struct empty_range *range = find(ranges, key);

	if (!range)
		return false;
	*low = range->low;
	*high = range->high;
	RB_REMOVE(empty_range_tree, &ranges->tree, range);
	free(range);
	return true;
}

void empty_ranges_split(struct empty_ranges *ranges, struct slice key)
{
	struct empty_range *range = find(ranges, key);

	if (range && !slice_equal(range->low, key)) {
		empty_ranges_add(ranges, range->low, key);
		range->low = key;
	}
}

static void free_below(struct empty_range *range)
{
	if (!range)
		return;
	free_below(RB_LEFT(range, node));
	free_below(RB_RIGHT(range, node));
	free(range);
}

void empty_ranges_clear(struct empty_ranges *ranges)
{
	free_below(RB_ROOT(&ranges->tree));
	RB_INIT(&ranges->tree);
}
