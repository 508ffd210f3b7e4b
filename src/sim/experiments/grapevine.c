#include "sim/experiments/grapevine.h"

#include <assert.h>
#include <stdlib.h>

#define DEGREE 8
#define DEGREE_LEAST 4 /* With fewer live neighbours a peer looks for more. */
#define TRIES_MAX 100

bool grapevine_present(const struct grapevine *vine, peer_id peer)
{
	return !vine->fabric->hosts[peer].dead;
}

usec grapevine_written(struct grapevine *vine)
{
	struct clock *clock = &vine->fabric->clock;

	return clock->now + random_between(&clock->random, vine->disk_least, vine->disk_most);
}

void grapevine_send(struct grapevine *vine, struct trip trip, struct buffer *message, bool push)
{
	vine->messages++;
	trip.context = vine;
	if (push && draw_fraction(&vine->fabric->clock.random) < vine->loss)
		buffer_unref(message);
	else
		fabric_send(vine->fabric, trip, message);
}

static void link_all(struct grapevine *vine, peer_id peer, bool linked)
{
	const struct neighbourhood *around = &vine->overlay[peer];

	for (uint32_t i = 0; i < around->count; i++)
		if (grapevine_present(vine, around->peers[i]))
			vine->scheme->link(vine, peer, around->peers[i], linked);
}

void grapevine_open(struct grapevine *vine)
{
	vine->peers = vine->fabric->terrain.hosts;
	assert(vine->peers <= GRAPEVINE_PEERS_MAX);
	vine->overlay = overlay_draw(&vine->fabric->clock.random, vine->peers, DEGREE);
	vine->timelines = allocate((vine->peers + 1) * sizeof(*vine->timelines));
	vine->scheme->open(vine);
	for (peer_id peer = 1; peer <= vine->peers; peer++)
		link_all(vine, peer, true);
	for (peer_id peer = 1; peer <= vine->peers; peer++)
		vine->scheme->rejoin(vine, peer);
	clock_run(&vine->fabric->clock, SECONDS(1));
	vine->messages = 0;
}

void grapevine_close(struct grapevine *vine)
{
	vine->scheme->close(vine);
	for (peer_id peer = 1; peer <= vine->peers; peer++)
		timeline_clear(&vine->timelines[peer]);
	free(vine->timelines);
	free(vine->overlay);
}

void grapevine_publish(struct grapevine *vine, peer_id origin)
{
	vine->scheme->publish(vine, origin, timeline_make(&vine->timelines[origin], vine->fabric->clock.now));
}

static void mend(struct grapevine *vine, peer_id peer)
{
	const struct neighbourhood *around = &vine->overlay[peer];
	uint32_t live = 0;

	for (uint32_t i = 0; i < around->count; i++)
		live += grapevine_present(vine, around->peers[i]);
	for (int tries = 0; tries < TRIES_MAX && live < DEGREE_LEAST && grapevine_present(vine, peer);
	     tries++) {
		peer_id other = (peer_id)random_between(&vine->fabric->clock.random, 1, vine->peers);

		if (grapevine_present(vine, other) && overlay_link(vine->overlay, peer, other)) {
			vine->scheme->link(vine, peer, other, true);
			live++;
		}
	}
}

void grapevine_set_absent(struct grapevine *vine, peer_id peer, bool absent)
{
	vine->fabric->hosts[peer].dead = absent;
	link_all(vine, peer, !absent);
	mend(vine, peer);
	for (uint32_t i = 0; i < vine->overlay[peer].count && absent; i++)
		mend(vine, vine->overlay[peer].peers[i]);
	if (!absent)
		vine->scheme->rejoin(vine, peer);
}
