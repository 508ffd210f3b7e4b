/* The sizes that the kernel may have for a file. It does not say which of our replies it has discarded, so
 * this set may hold too many, but never too few. A write through an O_APPEND descriptor whose offset is not
 * among them is no append: it was made with RWF_NOAPPEND, which the kernel does not pass on. */
#ifndef COPSE_FS_POSSIBLE_SIZES_H
#define COPSE_FS_POSSIBLE_SIZES_H

#include <stdbool.h>
#include <stdint.h>

/* Zeroed, it holds only 0. */
struct sizes {
	uint64_t low, high; /* These and all between. */
	uint64_t latest;
};

/* The kernel has exactly this size. */
void sizes_set(struct sizes *sizes, uint64_t size);
/* It may have this one too. */
void sizes_add(struct sizes *sizes, uint64_t size);
/* It takes this one if its own is smaller. */
void sizes_raise(struct sizes *sizes, uint64_t size);

bool sizes_contain(const struct sizes *sizes, uint64_t size);
uint64_t sizes_least(const struct sizes *sizes);
uint64_t sizes_most(const struct sizes *sizes);

#endif
