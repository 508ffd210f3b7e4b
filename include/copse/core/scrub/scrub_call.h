/* The call that peer_scrub() takes, with the counts that it reports. */
#ifndef COPSE_CORE_SCRUB_SCRUB_CALL_H
#define COPSE_CORE_SCRUB_SCRUB_CALL_H

#include "copse/core/runtime/call.h"

/* The most damaged files that a scrub reports by id. */
#define SCRUB_NAMED_MAX 1000

/* The caller zeroes it and sets `call.done`. The counts rise while the scrub runs. */
struct scrub {
	struct call call;
	uint64_t files, bytes;          /* How much has been checked. */
	uint64_t repaired, damaged;     /* Files that were repaired, and files that could not be. */
	file_id named[SCRUB_NAMED_MAX]; /* The first files that could not be repaired. */
};

#endif
