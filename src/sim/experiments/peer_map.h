/* What some of the peers have for one file, by their ids. */
#ifndef COPSE_SIM_EXPERIMENTS_PEER_MAP_H
#define COPSE_SIM_EXPERIMENTS_PEER_MAP_H

#include "sim/experiments/net_model.h"

struct peer_map {
	uint32_t count;
	peer_id *peers; /* Rising. */
	void **items;
};

void peer_map_add(struct peer_map *map, peer_id peer, void *item);
void *peer_map_find(const struct peer_map *map, peer_id peer); /* Or NULL. */
/* Any that is alive, or 0. */
peer_id peer_map_draw_live(const struct peer_map *map, const struct net_model *net, struct random *random);
/* Frees the items too. */
void peer_map_clear(struct peer_map *map);

#endif
