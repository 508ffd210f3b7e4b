/* Implements the set of sizes as one interval and the latest size. */
#include "fs/possible_sizes.h"

#include "copse/core/util/base.h"

void possible_sizes_set(struct possible_sizes *sizes, uint64_t size)
{
	*sizes = (struct possible_sizes){size, size, size};
}

void possible_sizes_add(struct possible_sizes *sizes, uint64_t size)
{
	if (!possible_sizes_contain(sizes, size))
		*sizes = (struct possible_sizes){possible_sizes_min(sizes), possible_sizes_max(sizes), size};
}

void possible_sizes_raise(struct possible_sizes *sizes, uint64_t size)
{
	*sizes = (struct possible_sizes){GREATER(sizes->low, size), GREATER(sizes->high, size),
					 GREATER(sizes->latest, size)};
}

bool possible_sizes_contain(const struct possible_sizes *sizes, uint64_t size)
{
	return size == sizes->latest || (size >= sizes->low && size <= sizes->high);
}

uint64_t possible_sizes_min(const struct possible_sizes *sizes)
{
	return LESSER(sizes->low, sizes->latest);
}

uint64_t possible_sizes_max(const struct possible_sizes *sizes)
{
	return GREATER(sizes->high, sizes->latest);
}
