#include "store/empty_ranges.h"

#include <stdlib.h>

struct gap {
	RB_ENTRY(gap) node;
	struct slice low, high;
};

static int by_high(const struct gap *a, const struct gap *b)
{
	return slice_compare(a->high, b->high);
}

RB_GENERATE_INTERNAL(gap_tree, gap, node, by_high, __attribute__((unused)) static)

/* The gap with low <= key < high. */
static struct gap *find(struct gaps *gaps, struct slice key)
{
	struct gap wanted = {.high = key};
	struct gap *gap = RB_NFIND(gap_tree, &gaps->tree, &wanted);

	if (gap && slice_equal(gap->high, key))
		gap = RB_NEXT(gap_tree, &gaps->tree, gap);
	return gap && slice_compare(gap->low, key) <= 0 ? gap : NULL;
}

void gaps_add(struct gaps *gaps, struct slice low, struct slice high)
{
	struct gap *gap = allocate(sizeof(*gap));

	gap->low = low;
	gap->high = high;
	RB_INSERT(gap_tree, &gaps->tree, gap);
}

bool gaps_take(struct gaps *gaps, struct slice key, struct slice *low, struct slice *high)
{
	struct gap *gap = find(gaps, key);

	if (!gap)
		return false;
	*low = gap->low;
	*high = gap->high;
	RB_REMOVE(gap_tree, &gaps->tree, gap);
	free(gap);
	return true;
}

void gaps_split(struct gaps *gaps, struct slice key)
{
	struct gap *gap = find(gaps, key);

	if (gap && !slice_equal(gap->low, key)) {
		gaps_add(gaps, gap->low, key);
		gap->low = key;
	}
}

static void free_below(struct gap *gap)
{
	if (!gap)
		return;
	free_below(RB_LEFT(gap, node));
	free_below(RB_RIGHT(gap, node));
	free(gap);
}

void gaps_clear(struct gaps *gaps)
{
	free_below(RB_ROOT(&gaps->tree));
	RB_INIT(&gaps->tree);
}
