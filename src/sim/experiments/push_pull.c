/* Carries the bytes of src/core/cluster/gossip.c on a grapevine. */
#include "core/cluster/gossip.h"
#include "sim/experiments/grapevine.h"

#include <stdlib.h>

#define ERA 0 /* So that a counter is just a count. */

struct gossiper {
	struct gossip gossip;
	struct grapevine *vine;
	uint32_t *counted; /* By origin: what the timeline has been told. */
	bool pushing;
};

static struct gossiper *gossiper_of(const struct grapevine *vine, peer_id peer)
{
	return (struct gossiper *)vine->state + peer;
}

static uint32_t known(const struct grapevine *vine, peer_id peer, peer_id origin)
{
	return gossiper_of(vine, peer)->gossip.origins[origin - 1].rumour_count;
}

static arrival receive_push, receive_other;

static void talk(struct grapevine *vine, peer_id from, peer_id to, bool push)
{
	struct wire wire = wire_writer();

	gossip_compose(&gossiper_of(vine, from)->gossip, to, vine->fabric->clock.now, &wire);
	struct buffer *said = wire_finish(&wire);

	if (said->size)
		grapevine_send(
			vine,
			(struct trip){.from = from, .to = to, .arrive = push ? receive_push : receive_other},
			said, push);
	else
		buffer_unref(said);
}

static void talk_to_all(struct grapevine *vine, peer_id peer, bool push)
{
	const struct neighbourhood *around = &vine->overlay[peer];

	for (uint32_t i = 0; i < around->count && grapevine_present(vine, peer); i++)
		if (grapevine_present(vine, around->peers[i]))
			talk(vine, peer, around->peers[i], push);
}

static void pass_on(void *vine, uint64_t peer)
{
	gossiper_of(vine, (peer_id)peer)->pushing = false;
	talk_to_all(vine, (peer_id)peer, true);
}

static void learned(struct gossip *gossip, peer_id origin)
{
	struct gossiper *gossiper = CONTAINER_OF(gossip, struct gossiper, gossip);
	struct grapevine *vine = gossiper->vine;
	uint32_t count = known(vine, gossip->self, origin);

	timeline_reach(&vine->timelines[origin], gossiper->counted[origin], count, vine->fabric->clock.now);
	gossiper->counted[origin] = count;
	if (!gossiper->pushing)
		clock_schedule(&vine->fabric->clock, grapevine_written(vine), pass_on, vine, gossip->self);
	gossiper->pushing = true;
}

static void receive(struct grapevine *vine, peer_id from, peer_id to, struct buffer *message, bool push)
{
	struct gossiper *gossiper = gossiper_of(vine, to);

	if (!gossip_receive(&gossiper->gossip, from, buffer_slice(message), vine->fabric->clock.now))
		abort();
	/* Whatever it has to say besides news is a pull, or the answer to one. */
	if (!gossiper->pushing && (!push || gossiper->gossip.listeners[from - 1].gap_count))
		talk(vine, to, from, false);
}

static void receive_push(void *vine, peer_id from, peer_id to, struct buffer *message)
{
	receive(vine, from, to, message, true);
}

static void receive_other(void *vine, peer_id from, peer_id to, struct buffer *message)
{
	receive(vine, from, to, message, false);
}

static void open_all(struct grapevine *vine)
{
	vine->state = allocate((vine->peers + 1) * sizeof(struct gossiper));
	for (peer_id peer = 1; peer <= vine->peers; peer++) {
		*gossiper_of(vine, peer) =
			(struct gossiper){.gossip = {.self = peer, .learned = learned},
					  .vine = vine,
					  .counted = allocate((vine->peers + 1) * sizeof(uint32_t))};
		gossip_grow(&gossiper_of(vine, peer)->gossip, vine->peers);
	}
}

static void close_all(struct grapevine *vine)
{
	for (peer_id peer = 1; peer <= vine->peers; peer++) {
		gossip_close(&gossiper_of(vine, peer)->gossip);
		free(gossiper_of(vine, peer)->counted);
	}
	free(vine->state);
}

/* Each update is to an item of its own, so that no later one can make up for it. */
static void publish(struct grapevine *vine, peer_id origin, uint32_t counter)
{
	struct gossip *gossip = &gossiper_of(vine, origin)->gossip;

	gossip_publish(gossip, ERA, counter, slice_of(&counter, sizeof(counter)), vine->fabric->clock.now);
	learned(gossip, origin);
}

static void link_pair(struct grapevine *vine, peer_id peer, peer_id other, bool linked)
{
	gossip_set_neighbour(&gossiper_of(vine, peer)->gossip, other, linked);
	gossip_set_neighbour(&gossiper_of(vine, other)->gossip, peer, linked);
}

static void rejoin(struct grapevine *vine, peer_id peer)
{
	talk_to_all(vine, peer, false);
}

const struct gossip_scheme push_pull = {"push/pull", open_all, close_all, publish, link_pair, rejoin, known};
