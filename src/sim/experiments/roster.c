#include "sim/experiments/roster.h"

#include <stdlib.h>
#include <string.h>

static uint32_t place_of(const struct roster *roster, peer_id peer)
{
	uint32_t low = 0;

	for (uint32_t span = roster->count; span > 0; span /= 2)
		low += roster->peers[low + span / 2] < peer ? (span + 1) / 2 : 0;
	return low;
}

void roster_add(struct roster *roster, peer_id peer, void *item)
{
	uint32_t at = place_of(roster, peer), after = roster->count++ - at;

	roster->peers = reallocate(roster->peers, roster->count, sizeof(peer_id));
	roster->items = reallocate(roster->items, roster->count, sizeof(void *));
	memmove(roster->peers + at + 1, roster->peers + at, after * sizeof(peer_id));
	memmove(roster->items + at + 1, roster->items + at, after * sizeof(void *));
	roster->peers[at] = peer;
	roster->items[at] = item;
}

void *roster_find(const struct roster *roster, peer_id peer)
{
	uint32_t at = place_of(roster, peer);

	return at < roster->count && roster->peers[at] == peer ? roster->items[at] : NULL;
}

peer_id roster_draw(const struct roster *roster, const struct fabric *fabric, struct random *random)
{
	uint64_t first = random_below(random, roster->count);

	for (uint32_t i = 0; i < roster->count; i++)
		if (!fabric->hosts[roster->peers[(first + i) % roster->count]].dead)
			return roster->peers[(first + i) % roster->count];
	return 0;
}

void roster_clear(struct roster *roster)
{
	for (uint32_t i = 0; i < roster->count; i++)
		free(roster->items[i]);
	free(roster->peers);
	free(roster->items);
}
