/* Fetching in the background all that this peer must hold: whole streams, and retained files. */
#ifndef COPSE_CORE_CACHE_FILL_H
#define COPSE_CORE_CACHE_FILL_H

#include "core/cache/eviction.h"
#include "core/cache/pinning.h"

#define FILL_JOBS 32

struct fill_job {
	struct call call;
	struct env *env;
	uint32_t list;
	file_id file; /* 0 if it is free. */
	uint64_t at;
	int result;
	bool lost;
};

struct fill {
	struct env *env;
	struct replica *replica;
	struct streams *streams;
	const struct content_source *source;
	struct missing *missing;
	struct pins *pins;
	struct cache *cache;
	struct range_fetches *range_fetches;
	struct eviction *eviction;
	struct pinning *pinning;

	struct fill_job jobs[FILL_JOBS];
	uint64_t files, bytes; /* Fetched for pins since the start. */
};

void fill_run(struct fill *fill);

#endif
