/* A map from peer ids to items, such as the replicas of one file. */
#ifndef COPSE_SIM_HARNESS_PEER_MAP_H
#define COPSE_SIM_HARNESS_PEER_MAP_H

#include "sim/harness/net_model.h"

struct peer_map {
	uint32_t count;
	peer_id *peers; /* In ascending order. */
	void **items;
};

void peer_map_add(struct peer_map *map, peer_id peer, void *item);
void *peer_map_find(const struct peer_map *map, peer_id peer); /* NULL if the peer has no item. */
/* A random peer of the map that is alive, or 0. */
peer_id peer_map_draw_live(const struct peer_map *map, const struct net_model *net, struct random *random);
/* Free the map and its items. */
void peer_map_clear(struct peer_map *map);

#endif
