/* Dropping the request slots of edges that are removed or forgotten. No root takes a request of theirs
 * again. */
#ifndef COPSE_CORE_GC_SLOT_SWEEP_H
#define COPSE_CORE_GC_SLOT_SWEEP_H

#include "core/replica/replica_state.h"
#include "core/runtime/env.h"

struct slot_sweep {
	struct env *env;
	struct replica *replica;

	usec due;
	uint64_t swept_index; /* Of the view at the start of the last pass. */
	stream_id stream;     /* Where the pass goes on, or 0 between two. */
	uint64_t peer;
};

void slot_sweep_run(struct slot_sweep *sweep);

#endif
