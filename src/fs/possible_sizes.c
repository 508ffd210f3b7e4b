#include "fs/possible_sizes.h"

#include "copse/core/util/base.h"

void sizes_set(struct sizes *sizes, uint64_t size)
{
	*sizes = (struct sizes){size, size, size};
}

void sizes_add(struct sizes *sizes, uint64_t size)
{
	if (!sizes_contain(sizes, size))
		*sizes = (struct sizes){sizes_least(sizes), sizes_most(sizes), size};
}

void sizes_raise(struct sizes *sizes, uint64_t size)
{
	*sizes = (struct sizes){GREATER(sizes->low, size), GREATER(sizes->high, size),
				GREATER(sizes->latest, size)};
}

bool sizes_contain(const struct sizes *sizes, uint64_t size)
{
	return size == sizes->latest || (size >= sizes->low && size <= sizes->high);
}

uint64_t sizes_least(const struct sizes *sizes)
{
	return LESSER(sizes->low, sizes->latest);
}

uint64_t sizes_most(const struct sizes *sizes)
{
	return GREATER(sizes->high, sizes->latest);
}
