/* One Chord ring of src/core/fleet/ring.c on a network model. */
#ifndef COPSE_SIM_CHORD_H
#define COPSE_SIM_CHORD_H

#include "core/fleet/ring.h"
#include "sim/harness/peer_map.h"

struct chord {
	struct net_model *net;
	uint64_t *messages; /* The counter to which each message adds one. */
	void (*answered)(struct chord *chord, peer_id peer, uint64_t id, const struct ring_entry *entry);
	struct peer_map members;
};

/* Have a peer join through `member`, which is 0 for the first peer. */
void chord_join(struct chord *chord, peer_id peer, peer_id member);
/* Have these peers join, and run the network until their fingers are right. */
void chord_build(struct chord *chord, const peer_id *peers, uint32_t count);
/* Find the entry of an id, for `answered`. The answer counts as a message, and takes no time. */
void chord_look_up(struct chord *chord, peer_id peer, uint64_t id);
/* Start a round of stabilization on every live member. */
void chord_stabilize(struct chord *chord);
struct ring *chord_ring(const struct chord *chord, peer_id peer);
void chord_close(struct chord *chord);

#endif
