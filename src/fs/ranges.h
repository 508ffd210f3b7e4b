/* A set of byte offsets, kept as sorted ranges that do not touch. Zeroed, it is empty. */
#ifndef COPSE_FS_RANGES_H
#define COPSE_FS_RANGES_H

#include "copse/core/util/base.h"

struct range {
	uint64_t first, last; /* Both included, and at most INT64_MAX. */
};

struct ranges {
	size_t count;
	struct range *items;
};

void ranges_add(struct ranges *ranges, struct range range);
void ranges_remove(struct ranges *ranges, struct range range);
bool ranges_overlap(const struct ranges *ranges, struct range range);
void ranges_clear(struct ranges *ranges);

#endif
