/* Implements both rival schemes with one flooding routine. */
#include "sim/experiments/rival_gossip.h"

#include <assert.h>
#include <stdlib.h>
#include <string.h>

#define COUNTER_MAX 63

struct flood {
	peer_id origin;
	uint32_t counter;
	uint8_t receivers[GOSSIP_HARNESS_PEERS_MAX / 8 + 1];
};

/* A bit for each update that a peer has of an origin. */
static uint64_t *held(const struct gossip_harness *harness, peer_id peer, peer_id origin)
{
	return (uint64_t *)harness->state + (size_t)peer * (harness->peers + 1) + origin;
}

static uint32_t known(const struct gossip_harness *harness, peer_id peer, peer_id origin)
{
	return (uint32_t)__builtin_popcountll(*held(harness, peer, origin));
}

static void add_receiver(struct flood *flood, peer_id peer)
{
	flood->receivers[peer / 8] |= (uint8_t)(1 << peer % 8);
}

static void receive(void *context, peer_id from, peer_id to, struct buffer *message);

static void store_and_forward(struct gossip_harness *harness, peer_id peer, const struct flood *flood)
{
	const struct neighbourhood *around = &harness->overlay[peer];
	struct delivery delivery = {
		.from = peer, .not_before = gossip_harness_disk_write_end(harness), .on_arrival = receive};
	struct flood onward = *flood;

	*held(harness, peer, flood->origin) |= (uint64_t)1 << (flood->counter - 1);
	add_receiver(&onward, peer);
	for (uint32_t i = 0; i < around->count; i++)
		add_receiver(&onward, around->peers[i]);
	struct buffer *message = buffer_of(slice_of(&onward, sizeof(onward)));

	for (uint32_t i = 0; i < around->count; i++) {
		delivery.to = around->peers[i];
		if (gossip_harness_present(harness, delivery.to) &&
		    (harness->scheme == &push_only ||
		     !(flood->receivers[delivery.to / 8] >> delivery.to % 8 & 1)))
			gossip_harness_send(harness, delivery, buffer_ref(message), true);
	}
	buffer_unref(message);
}

static void receive(void *context, peer_id from, peer_id to, struct buffer *message)
{
	struct gossip_harness *harness = context;
	struct flood flood;

	memcpy(&flood, message->data, sizeof(flood));
	if (*held(harness, to, flood.origin) >> (flood.counter - 1) & 1)
		return;
	if (harness->scheme == &receiver_lists && known(harness, to, flood.origin) + 1 < flood.counter) {
		harness->messages += 2;
		*held(harness, to, flood.origin) |= *held(harness, from, flood.origin);
	}
	store_and_forward(harness, to, &flood);
}

static void open_all(struct gossip_harness *harness)
{
	harness->state = allocate((size_t)(harness->peers + 1) * (harness->peers + 1) * sizeof(uint64_t));
}

static void close_all(struct gossip_harness *harness)
{
	free(harness->state);
}

static void publish(struct gossip_harness *harness, peer_id origin, uint32_t counter)
{
	assert(counter <= COUNTER_MAX);
	store_and_forward(harness, origin, &(struct flood){.origin = origin, .counter = counter});
}

static void link_pair(struct gossip_harness *harness, peer_id peer, peer_id other, bool linked)
{
	(void)harness, (void)peer, (void)other, (void)linked;
}

static void rejoin(struct gossip_harness *harness, peer_id peer)
{
	const struct neighbourhood *around = &harness->overlay[peer];
	uint32_t slot = 0;

	while (slot < around->count && !gossip_harness_present(harness, around->peers[slot]))
		slot++;
	if (harness->scheme == &push_only || slot == around->count)
		return;
	harness->messages += 2;
	for (peer_id origin = 1; origin <= harness->peers; origin++)
		*held(harness, peer, origin) |= *held(harness, around->peers[slot], origin);
}

const struct gossip_scheme push_only = {"push only", open_all, close_all, publish, link_pair, rejoin, known};
const struct gossip_scheme receiver_lists = {"receiver lists", open_all, close_all, publish,
					     link_pair,        rejoin,   known};
