/* The rival of the static trees: the scheme of Li, Xie and Li, as Nakashima and Fujita describe it. A file's
 * replicas form a ring. A writer cuts the ring into arcs and hands each to its first peer, which does the
 * same with the rest of that arc.
 *
 * It is given every benefit of the doubt: it has our ring, the update itself travels to an arc's first peer
 * with no lookup before it, and what was sent to a dead peer is sent anew once that is missed. */
#ifndef COPSE_SIM_RIVAL_RINGS_H
#define COPSE_SIM_RIVAL_RINGS_H

#include "sim/harness/chord.h"
#include "sim/harness/timeline.h"

struct rival_file {
	struct chord chord;
	uint32_t degree;
	size_t update_size;
	uint64_t *update_messages;
	struct timeline timeline;
};

void rival_update(struct rival_file *file, peer_id writer);

#endif
