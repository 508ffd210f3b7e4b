/* One ring of src/core/fleet/ring.c on a fabric. */
#ifndef COPSE_SIM_CHORD_H
#define COPSE_SIM_CHORD_H

#include "core/fleet/ring.h"
#include "sim/experiments/peer_map.h"

struct chord {
	struct net_model *net;
	uint64_t *messages; /* To count in. */
	void (*answered)(struct chord *chord, peer_id peer, uint64_t id, const struct ring_entry *entry);
	struct peer_map members;
};

/* Through `member`, or as the first with 0. */
void chord_join(struct chord *chord, peer_id peer, peer_id member);
/* Have these join, and run the fabric until their fingers are right. */
void chord_build(struct chord *chord, const peer_id *peers, uint32_t count);
/* One round of every live member. */
void chord_stabilize(struct chord *chord);
struct ring *chord_ring(const struct chord *chord, peer_id peer);
void chord_close(struct chord *chord);

#endif
