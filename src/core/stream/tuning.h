/* The automatic window and degree, which the root sets for its whole tree. */
#ifndef COPSE_CORE_STREAM_TUNING_H
#define COPSE_CORE_STREAM_TUNING_H

#include "core/stream/load_meter.h"

struct stream;

struct tuning {
	uint32_t window; /* To be reached. */
	uint32_t degree;
	uint32_t gain_intervals; /* Intervals in a row with records that spoke for a higher degree. */
	usec gain_since;
};

/* What the tree carries in a short while. A small edit waits behind that much of a bulk copy. */
uint64_t tuning_window_bytes(const struct load_meter *meter);
/* At the root, once for each interval. */
void tuning_review(struct stream *stream);
/* Fill in the window and the degree of the root's place. */
void tuning_apply(const struct stream *stream, struct tree_place *place);

#endif
