/* Implements the scheme by carrying the bytes of src/core/cluster/gossip.c between the harness's peers. */
#include "sim/harness/push_pull.h"

#include "core/cluster/gossip.h"

#include <stdlib.h>

#define ERA 0 /* With this era a counter is just a count. */

struct gossip_peer {
	struct gossip gossip;
	struct gossip_harness *harness;
	uint32_t *counted; /* For each origin, how many updates its timeline has counted for this peer. */
	bool pushing;
};

static struct gossip_peer *state_of(const struct gossip_harness *harness, peer_id peer)
{
	return (struct gossip_peer *)harness->state + peer;
}

static uint32_t known(const struct gossip_harness *harness, peer_id peer, peer_id origin)
{
	return state_of(harness, peer)->gossip.origins[origin - 1].item_count;
}

static delivery_callback receive_push, receive_other;

static void send_gossip(struct gossip_harness *harness, peer_id from, peer_id to, bool push)
{
	struct wire wire = wire_writer();

	gossip_compose(&state_of(harness, from)->gossip, to, harness->net->clock.now, &wire);
	struct buffer *message = wire_finish(&wire);

	if (message->size)
		gossip_harness_send(harness,
				    (struct delivery){.from = from,
						      .to = to,
						      .on_arrival = push ? receive_push : receive_other},
				    message, push);
	else
		buffer_unref(message);
}

static void send_gossip_to_all(struct gossip_harness *harness, peer_id peer, bool push)
{
	const struct neighbourhood *around = &harness->overlay[peer];

	for (uint32_t i = 0; i < around->count && gossip_harness_present(harness, peer); i++)
		if (gossip_harness_present(harness, around->peers[i]))
			send_gossip(harness, peer, around->peers[i], push);
}

static void pass_on(void *harness, uint64_t peer)
{
	state_of(harness, (peer_id)peer)->pushing = false;
	send_gossip_to_all(harness, (peer_id)peer, true);
}

static void learned(struct gossip *gossip, peer_id origin)
{
	struct gossip_peer *state = CONTAINER_OF(gossip, struct gossip_peer, gossip);
	struct gossip_harness *harness = state->harness;
	uint32_t count = known(harness, gossip->self, origin);

	timeline_reach(&harness->timelines[origin], state->counted[origin], count, harness->net->clock.now);
	state->counted[origin] = count;
	if (!state->pushing)
		clock_schedule(&harness->net->clock, gossip_harness_disk_write_end(harness), pass_on, harness,
			       gossip->self);
	state->pushing = true;
}

static void receive(struct gossip_harness *harness, peer_id from, peer_id to, struct buffer *message,
		    bool push)
{
	struct gossip_peer *state = state_of(harness, to);

	if (!gossip_receive(&state->gossip, from, buffer_slice(message), harness->net->clock.now))
		abort();
	/* Apart from new updates, all that a peer can have to send is a pull or the answer to one. */
	if (!state->pushing && (!push || state->gossip.partners[from - 1].gap_count))
		send_gossip(harness, to, from, false);
}

static void receive_push(void *harness, peer_id from, peer_id to, struct buffer *message)
{
	receive(harness, from, to, message, true);
}

static void receive_other(void *harness, peer_id from, peer_id to, struct buffer *message)
{
	receive(harness, from, to, message, false);
}

static void open_all(struct gossip_harness *harness)
{
	harness->state = allocate((harness->peers + 1) * sizeof(struct gossip_peer));
	for (peer_id peer = 1; peer <= harness->peers; peer++) {
		*state_of(harness, peer) =
			(struct gossip_peer){.gossip = {.self = peer, .learned = learned},
					     .harness = harness,
					     .counted = allocate((harness->peers + 1) * sizeof(uint32_t))};
		gossip_grow(&state_of(harness, peer)->gossip, harness->peers);
	}
}

static void close_all(struct gossip_harness *harness)
{
	for (peer_id peer = 1; peer <= harness->peers; peer++) {
		gossip_close(&state_of(harness, peer)->gossip);
		free(state_of(harness, peer)->counted);
	}
	free(harness->state);
}

/* Each update is to an item of its own, so that no later one can make up for it. */
static void publish(struct gossip_harness *harness, peer_id origin, uint32_t counter)
{
	struct gossip *gossip = &state_of(harness, origin)->gossip;

	gossip_publish(gossip, ERA, counter, slice_of(&counter, sizeof(counter)), harness->net->clock.now);
	learned(gossip, origin);
}

static void link_pair(struct gossip_harness *harness, peer_id peer, peer_id other, bool linked)
{
	gossip_set_neighbour(&state_of(harness, peer)->gossip, other, linked);
	gossip_set_neighbour(&state_of(harness, other)->gossip, peer, linked);
}

static void rejoin(struct gossip_harness *harness, peer_id peer)
{
	send_gossip_to_all(harness, peer, false);
}

const struct gossip_scheme push_pull = {"push/pull", open_all, close_all, publish, link_pair, rejoin, known};
