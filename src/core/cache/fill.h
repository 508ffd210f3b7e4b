/* Fetching in the background all that this peer must hold: whole streams, and retained files. */
#ifndef COPSE_CORE_CACHE_FILL_H
#define COPSE_CORE_CACHE_FILL_H

#include "core/cache/eviction.h"
#include "core/cache/pinning.h"

#define FILL_JOBS 96

/* The fetching of one listed file. */
struct fill_job {
	struct call call;
	struct env *env;
	uint32_t list;       /* A stream's id, or one of enum missing_list. */
	file_id file;        /* 0 if the job is free. */
	uint64_t at;         /* The offset, or in a directory the cookie, at which it goes on. */
	struct stamp edited; /* The file's last edit when the job began. */
	int result;          /* Of the last call. */
	bool lost;           /* Some of the file's content is on no peer. */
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

/* Go on fetching the files on the lists of missing.h. */
void fill_run(struct fill *fill);

#endif
