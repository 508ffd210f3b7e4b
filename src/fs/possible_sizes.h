/* The sizes that the kernel may have for a file. It does not say which of our replies it has discarded, so
 * this set may hold too many, but never too few. A write through an O_APPEND descriptor whose offset is not
 * among them is no append: it was made with RWF_NOAPPEND, which the kernel does not pass on. */
#ifndef COPSE_FS_POSSIBLE_SIZES_H
#define COPSE_FS_POSSIBLE_SIZES_H

#include <stdbool.h>
#include <stdint.h>

/* Zeroed, it holds only 0. */
struct possible_sizes {
	uint64_t low, high; /* These and all between. */
	uint64_t latest;
};

/* The kernel has exactly this size. */
void possible_sizes_set(struct possible_sizes *sizes, uint64_t size);
/* It may have this one too. */
void possible_sizes_add(struct possible_sizes *sizes, uint64_t size);
/* It takes this one if its own is smaller. */
void possible_sizes_raise(struct possible_sizes *sizes, uint64_t size);

bool possible_sizes_contain(const struct possible_sizes *sizes, uint64_t size);
uint64_t possible_sizes_min(const struct possible_sizes *sizes);
uint64_t possible_sizes_max(const struct possible_sizes *sizes);

#endif
