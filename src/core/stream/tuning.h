/* The automatic window and degree, which the root sets for its whole tree. */
#ifndef COPSE_CORE_STREAM_TUNING_H
#define COPSE_CORE_STREAM_TUNING_H

#include "core/stream/load_meter.h"

struct stream;

struct tuning {
	uint32_t window; /* The window to move to, in versions; 0 before the first interval has ended. */
	uint32_t degree; /* The chosen degree; 0 until the load has called for one. */
	uint32_t gain_intervals; /* Busy intervals in a row in which a higher degree would be faster. */
	usec gain_since;         /* When the first of those ended. */
};

/* The bytes that a node's window should span: what the tree carries in a short time. A small edit waits
 * behind that much of a bulk copy. */
uint64_t tuning_window_bytes(const struct load_meter *meter);
/* Choose the window and the degree anew. Call at the root, after each interval of the load meter. */
void tuning_review(struct stream *stream);
/* Fill in the window and the degree of the root's place. */
void tuning_apply(const struct stream *stream, struct tree_place *place);

#endif
