/* A half-open range of bytes in a file. */
#ifndef COPSE_FS_SPAN_H
#define COPSE_FS_SPAN_H

#include "copse/core/util/base.h"

/* The bytes from `from` up to, but without, `to`. */
struct span {
	uint64_t from, to;
};

#define WHOLE_FILE ((struct span){0, UINT64_MAX})

static inline bool spans_overlap(struct span a, struct span b)
{
	return a.from < b.to && b.from < a.to;
}

/* The smallest span that covers both. */
static inline struct span spans_hull(struct span a, struct span b)
{
	return (struct span){LESSER(a.from, b.from), GREATER(a.to, b.to)};
}

#endif
