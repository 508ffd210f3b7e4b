/* Implements the map as two arrays that are sorted by peer id. */
#include "sim/harness/peer_map.h"

#include <stdlib.h>
#include <string.h>

static uint64_t id_at(const void *peer)
{
	return *(const peer_id *)peer;
}

static uint32_t index_of(const struct peer_map *map, peer_id peer)
{
	return (uint32_t)lower_bound(map->peers, map->count, sizeof(peer_id), peer, id_at);
}

void peer_map_add(struct peer_map *map, peer_id peer, void *item)
{
	uint32_t at = index_of(map, peer), after = map->count++ - at;

	map->peers = reallocate(map->peers, map->count, sizeof(peer_id));
	map->items = reallocate(map->items, map->count, sizeof(void *));
	memmove(map->peers + at + 1, map->peers + at, after * sizeof(peer_id));
	memmove(map->items + at + 1, map->items + at, after * sizeof(void *));
	map->peers[at] = peer;
	map->items[at] = item;
}

void *peer_map_find(const struct peer_map *map, peer_id peer)
{
	uint32_t at = index_of(map, peer);

	return at < map->count && map->peers[at] == peer ? map->items[at] : NULL;
}

peer_id peer_map_draw_live(const struct peer_map *map, const struct net_model *net, struct random *random)
{
	uint64_t first = random_below(random, map->count);

	for (uint32_t i = 0; i < map->count; i++)
		if (!net->peers[map->peers[(first + i) % map->count]].dead)
			return map->peers[(first + i) % map->count];
	return 0;
}

void peer_map_clear(struct peer_map *map)
{
	for (uint32_t i = 0; i < map->count; i++)
		free(map->items[i]);
	free(map->peers);
	free(map->items);
}
