/* Implements the overlay as a list of neighbours for each peer. */
#include "sim/harness/random_graph.h"

#include "sim/harness/distributions.h"

#include <stdlib.h>

uint32_t overlay_slot(const struct neighbourhood *neighbourhood, peer_id peer)
{
	uint32_t slot = 0;

	while (slot < neighbourhood->count && neighbourhood->peers[slot] != peer)
		slot++;
	return slot;
}

bool overlay_link(struct neighbourhood *overlay, peer_id a, peer_id b)
{
	if (a == b || overlay[a].count == NEIGHBOURS_MAX || overlay[b].count == NEIGHBOURS_MAX ||
	    overlay_slot(&overlay[a], b) < overlay[a].count)
		return false;
	overlay[a].peers[overlay[a].count++] = b;
	overlay[b].peers[overlay[b].count++] = a;
	return true;
}

struct neighbourhood *overlay_draw(struct random *random, uint32_t peers, uint32_t degree)
{
	struct neighbourhood *overlay = allocate((peers + 1) * sizeof(*overlay));

	for (uint32_t cycle = 0; cycle < degree / 2; cycle++) {
		peer_id *order = random_permutation(random, peers);

		for (uint32_t i = 0; i < peers; i++)
			overlay_link(overlay, order[i], order[(i + 1) % peers]);
		free(order);
	}
	return overlay;
}
