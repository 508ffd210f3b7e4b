/* A random graph of neighbours. */
#ifndef COPSE_SIM_OVERLAY_H
#define COPSE_SIM_OVERLAY_H

#include "sim/experiments/experiment_run.h"

#define NEIGHBOURS_MAX 32

struct neighbourhood {
	uint32_t count;
	peer_id peers[NEIGHBOURS_MAX];
};

/* By id, for the caller to free. It is made of random circles, so it is connected, and all have `degree`
 * neighbours but for the few links that two circles share. */
struct neighbourhood *overlay_draw(struct random *random, uint32_t peers, uint32_t degree);
/* Unless they are linked, or one has no room. */
bool overlay_link(struct neighbourhood *overlay, peer_id a, peer_id b);
/* `count` if it is no neighbour. */
uint32_t overlay_slot(const struct neighbourhood *neighbourhood, peer_id peer);

#endif
