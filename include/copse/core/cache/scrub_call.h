/* A scrub, as its caller sees it. */
#ifndef COPSE_CORE_CACHE_SCRUB_CALL_H
#define COPSE_CORE_CACHE_SCRUB_CALL_H

#include "copse/core/runtime/call.h"

#define SCRUB_NAMED_MAX 1000

/* The counts rise while it runs. */
struct scrub {
	struct call call;
	uint64_t files, bytes, repaired, damaged;
	file_id named[SCRUB_NAMED_MAX]; /* The first of those that stay damaged. */
};

#endif
