/* Tracks the sizes that the kernel may have for a file. The kernel does not say which replies it has
 * discarded, so this set may be too large, but is never too small. A write through an O_APPEND descriptor
 * whose offset is not in the set is no append: it was made with RWF_NOAPPEND, which the kernel does not pass
 * on. */
#ifndef COPSE_FS_POSSIBLE_SIZES_H
#define COPSE_FS_POSSIBLE_SIZES_H

#include <stdbool.h>
#include <stdint.h>

/* Zeroed, it contains only 0. */
struct possible_sizes {
	uint64_t low, high; /* These and all between. */
	uint64_t latest;
};

/* The kernel has exactly this size. */
void possible_sizes_set(struct possible_sizes *sizes, uint64_t size);
/* The kernel may have this size too. */
void possible_sizes_add(struct possible_sizes *sizes, uint64_t size);
/* The kernel takes this size if its own is smaller. */
void possible_sizes_raise(struct possible_sizes *sizes, uint64_t size);

bool possible_sizes_contain(const struct possible_sizes *sizes, uint64_t size);
uint64_t possible_sizes_min(const struct possible_sizes *sizes);
uint64_t possible_sizes_max(const struct possible_sizes *sizes);

#endif
