/* The two rivals of Choi et al. Push only floods an update to all neighbours. The other sends it only to
 * those that are not on its list of receivers, and pulls as push/pull does; here its pulls take no time. */
#include "sim/experiments/grapevine.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

#define COUNTER_MAX 63

struct flood {
	peer_id origin;
	uint32_t counter;
	uint8_t receivers[GRAPEVINE_PEERS_MAX / 8 + 1];
};

/* A bit for each update that a peer has of an origin. */
static uint64_t *held(const struct grapevine *vine, peer_id peer, peer_id origin)
{
	return (uint64_t *)vine->state + (size_t)peer * (vine->peers + 1) + origin;
}

static uint32_t known(const struct grapevine *vine, peer_id peer, peer_id origin)
{
	return (uint32_t)__builtin_popcountll(*held(vine, peer, origin));
}

static void enlist(struct flood *flood, peer_id peer)
{
	flood->receivers[peer / 8] |= (uint8_t)(1 << peer % 8);
}

static void receive(void *context, peer_id from, peer_id to, struct buffer *message);

static void take(struct grapevine *vine, peer_id peer, const struct flood *flood)
{
	const struct neighbourhood *around = &vine->overlay[peer];
	struct trip trip = {.from = peer, .after = grapevine_written(vine), .arrive = receive};
	struct flood onward = *flood;

	*held(vine, peer, flood->origin) |= (uint64_t)1 << (flood->counter - 1);
	enlist(&onward, peer);
	for (uint32_t i = 0; i < around->count; i++)
		enlist(&onward, around->peers[i]);
	struct buffer *message = buffer_of(slice_of(&onward, sizeof(onward)));

	for (uint32_t i = 0; i < around->count; i++) {
		trip.to = around->peers[i];
		if (grapevine_present(vine, trip.to) &&
		    (vine->scheme == &push_only || !(flood->receivers[trip.to / 8] >> trip.to % 8 & 1)))
			grapevine_send(vine, trip, buffer_ref(message), true);
	}
	buffer_unref(message);
}

static void receive(void *context, peer_id from, peer_id to, struct buffer *message)
{
	struct grapevine *vine = context;
	struct flood flood;

	memcpy(&flood, message->data, sizeof(flood));
	if (*held(vine, to, flood.origin) >> (flood.counter - 1) & 1)
		return;
	if (vine->scheme == &receiver_lists && known(vine, to, flood.origin) + 1 < flood.counter) {
		vine->messages += 2;
		*held(vine, to, flood.origin) |= *held(vine, from, flood.origin);
	}
	take(vine, to, &flood);
}

static void open_all(struct grapevine *vine)
{
	vine->state = allocate((size_t)(vine->peers + 1) * (vine->peers + 1) * sizeof(uint64_t));
}

static void close_all(struct grapevine *vine)
{
	free(vine->state);
}

static void publish(struct grapevine *vine, peer_id origin, uint32_t counter)
{
	assert(counter <= COUNTER_MAX);
	take(vine, origin, &(struct flood){.origin = origin, .counter = counter});
}

static void link_pair(struct grapevine *vine, peer_id peer, peer_id other, bool linked)
{
	(void)vine, (void)peer, (void)other, (void)linked;
}

static void rejoin(struct grapevine *vine, peer_id peer)
{
	const struct neighbourhood *around = &vine->overlay[peer];
	uint32_t slot = 0;

	while (slot < around->count && !grapevine_present(vine, around->peers[slot]))
		slot++;
	if (vine->scheme == &push_only || slot == around->count)
		return;
	vine->messages += 2;
	for (peer_id origin = 1; origin <= vine->peers; origin++)
		*held(vine, peer, origin) |= *held(vine, around->peers[slot], origin);
}

const struct gossip_scheme push_only = {"push only", open_all, close_all, publish, link_pair, rejoin, known};
const struct gossip_scheme receiver_lists = {"receiver lists", open_all, close_all, publish,
					     link_pair,        rejoin,   known};
