/* Implements the gossip harness: its overlay, its losses, and peers that leave and return. */
#include "sim/harness/gossip_harness.h"

#include "sim/harness/distributions.h"

#include <assert.h>
#include <stdlib.h>

#define DEGREE 8
#define DEGREE_MIN 4 /* With fewer live neighbours a peer looks for more. */
#define TRIES_MAX 100

bool gossip_harness_present(const struct gossip_harness *harness, peer_id peer)
{
	return !harness->net->peers[peer].dead;
}

usec gossip_harness_disk_write_end(struct gossip_harness *harness)
{
	struct clock *clock = &harness->net->clock;

	return clock->now + random_between(&clock->random, harness->min_disk_time, harness->max_disk_time);
}

void gossip_harness_send(struct gossip_harness *harness, struct delivery delivery, struct buffer *message,
			 bool push)
{
	harness->messages++;
	delivery.context = harness;
	if (push && random_fraction(&harness->net->clock.random) < harness->loss)
		buffer_unref(message);
	else
		net_model_send(harness->net, delivery, message);
}

static void link_all(struct gossip_harness *harness, peer_id peer, bool linked)
{
	const struct neighbourhood *around = &harness->overlay[peer];

	for (uint32_t i = 0; i < around->count; i++)
		if (gossip_harness_present(harness, around->peers[i]))
			harness->scheme->link(harness, peer, around->peers[i], linked);
}

void gossip_harness_open(struct gossip_harness *harness)
{
	harness->peers = harness->net->params.peer_count;
	assert(harness->peers <= GOSSIP_HARNESS_PEERS_MAX);
	harness->overlay = overlay_draw(&harness->net->clock.random, harness->peers, DEGREE);
	harness->timelines = allocate((harness->peers + 1) * sizeof(*harness->timelines));
	harness->scheme->open(harness);
	for (peer_id peer = 1; peer <= harness->peers; peer++)
		link_all(harness, peer, true);
	for (peer_id peer = 1; peer <= harness->peers; peer++)
		harness->scheme->rejoin(harness, peer);
	clock_run(&harness->net->clock, SECONDS(1));
	harness->messages = 0;
}

void gossip_harness_close(struct gossip_harness *harness)
{
	harness->scheme->close(harness);
	for (peer_id peer = 1; peer <= harness->peers; peer++)
		timeline_clear(&harness->timelines[peer]);
	free(harness->timelines);
	free(harness->overlay);
}

void gossip_harness_publish(struct gossip_harness *harness, peer_id origin)
{
	harness->scheme->publish(harness, origin,
				 timeline_make(&harness->timelines[origin], harness->net->clock.now));
}

static void find_more_neighbours(struct gossip_harness *harness, peer_id peer)
{
	const struct neighbourhood *around = &harness->overlay[peer];
	uint32_t live = 0;

	for (uint32_t i = 0; i < around->count; i++)
		live += gossip_harness_present(harness, around->peers[i]);
	for (int tries = 0; tries < TRIES_MAX && live < DEGREE_MIN && gossip_harness_present(harness, peer);
	     tries++) {
		peer_id other = (peer_id)random_between(&harness->net->clock.random, 1, harness->peers);

		if (gossip_harness_present(harness, other) && overlay_link(harness->overlay, peer, other)) {
			harness->scheme->link(harness, peer, other, true);
			live++;
		}
	}
}

void gossip_harness_set_absent(struct gossip_harness *harness, peer_id peer, bool absent)
{
	harness->net->peers[peer].dead = absent;
	link_all(harness, peer, !absent);
	find_more_neighbours(harness, peer);
	for (uint32_t i = 0; i < harness->overlay[peer].count && absent; i++)
		find_more_neighbours(harness, harness->overlay[peer].peers[i]);
	if (!absent)
		harness->scheme->rejoin(harness, peer);
}
