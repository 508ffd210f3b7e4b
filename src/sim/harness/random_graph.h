/* A random graph of neighbours. */
#ifndef COPSE_SIM_OVERLAY_H
#define COPSE_SIM_OVERLAY_H

#include "sim/harness/experiment_run.h"

#define NEIGHBOURS_MAX 32

struct neighbourhood {
	uint32_t count;
	peer_id peers[NEIGHBOURS_MAX];
};

/* Returns an array indexed by peer id, for the caller to free. The graph is made of random cycles, so it is
 * connected. Every peer has `degree` neighbours, but for the few links that two cycles share. */
struct neighbourhood *overlay_draw(struct random *random, uint32_t peers, uint32_t degree);
/* Link two peers. Returns false if they are linked already, or if one has no room. */
bool overlay_link(struct neighbourhood *overlay, peer_id a, peer_id b);
/* The index of a peer among the neighbours, or their `count` if it is none of them. */
uint32_t overlay_slot(const struct neighbourhood *neighbourhood, peer_id peer);

#endif
