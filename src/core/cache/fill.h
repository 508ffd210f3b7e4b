/* Fetching in the background all that this peer must hold: whole streams, and retained files. */
#ifndef COPSE_CORE_CACHE_FILL_H
#define COPSE_CORE_CACHE_FILL_H

#include "copse/core/runtime/call.h"
#include "core/cache/missing.h"

struct peer;

#define FILL_JOBS 32

struct fill_job {
	struct call call;
	struct peer *peer;
	uint32_t list;
	file_id file; /* 0 if it is free. */
	uint64_t at;
	int result;
	bool lost;
};

struct filling {
	struct list_pass retained, lost;
	struct fill_job jobs[FILL_JOBS];
	uint64_t files, bytes; /* Fetched for pins since the start. */
};

void fill_run(struct peer *peer);

#endif
