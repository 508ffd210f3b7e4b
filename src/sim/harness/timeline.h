/* When each update of a file was made, and when it reached the replicas. */
#ifndef COPSE_SIM_TIMELINE_H
#define COPSE_SIM_TIMELINE_H

#include "copse/core/util/base.h"

struct timed_update {
	usec made, longest, total;
	uint32_t reached;
};

struct timeline {
	uint32_t count; /* Versions count from 1. */
	struct timed_update *updates;
};

/* Means over updates: the delay to a replica, that to the last replica, and the replicas reached. */
struct delays {
	double to_each, to_last;
	double reached;
};

/* Note a new update, and return its version. */
uint32_t timeline_make(struct timeline *timeline, usec made);
/* Note that one replica has got the versions after `had`, up to `has`. */
void timeline_reach(struct timeline *timeline, uint64_t had, uint64_t has, usec now);
/* The delays of the updates that were made from `first` on, and before `end`. */
struct delays timeline_delays(const struct timeline *timeline, usec first, usec end);
void timeline_clear(struct timeline *timeline);

#endif
