/* Implements a Chord ring's members, and carries their messages on the network model. */
#include "sim/harness/chord.h"
#include <string.h>

#define ENTRIES_MOST 1024
#define ROUND_HOPS 100 /* The time for a round to die down, as a multiple of the longest latency. */

struct chord_member {
	struct ring ring;
	struct chord *chord;
};

static struct chord *chord_of(struct ring *ring)
{
	return CONTAINER_OF(ring, struct chord_member, ring)->chord;
}

struct ring *chord_ring(const struct chord *chord, peer_id peer)
{
	return &((struct chord_member *)peer_map_find(&chord->members, peer))->ring;
}

static void receive(void *context, peer_id from, peer_id to, struct buffer *bytes)
{
	struct wire wire = wire_reader(buffer_slice(bytes));
	struct ring_message message = {0};

	wire_ring_message(&wire, &message);
	ring_receive(chord_ring(context, to), from, &message);
}

static bool send(struct ring *ring, peer_id to, const struct ring_message *message)
{
	struct chord *chord = chord_of(ring);

	if (net_model_missed(chord->net, to))
		return false;
	struct ring_message copy = *message;
	struct wire wire = wire_writer();

	wire_ring_message(&wire, &copy);
	++*chord->messages;
	net_model_send(
		chord->net,
		(struct delivery){.from = ring->self, .to = to, .on_arrival = receive, .context = chord},
		wire_finish(&wire));
	return true;
}

struct chord_lookup {
	uint64_t peer, id;
};

static void delivered(struct ring *ring, struct slice payload)
{
	struct chord *chord = chord_of(ring);
	struct chord_lookup lookup;

	memcpy(&lookup, payload.data, sizeof(lookup));
	++*chord->messages;
	chord->answered(chord, (peer_id)lookup.peer, lookup.id, ring_stored(ring, lookup.id));
}

void chord_look_up(struct chord *chord, peer_id peer, uint64_t id)
{
	struct chord_lookup lookup = {peer, id};

	ring_deliver(chord_ring(chord, peer), ring_point_of_id(id), slice_of(&lookup, sizeof(lookup)));
}

void chord_join(struct chord *chord, peer_id peer, peer_id member)
{
	struct chord_member *joiner = allocate(sizeof(*joiner));

	*joiner = (struct chord_member){
		{.self = peer, .entries_most = ENTRIES_MOST, .send = send, .delivered = delivered}, chord};
	peer_map_add(&chord->members, peer, joiner);
	ring_join(&joiner->ring, member);
}

void chord_stabilize(struct chord *chord)
{
	for (uint32_t i = 0; i < chord->members.count; i++)
		if (!chord->net->peers[chord->members.peers[i]].dead)
			ring_stabilize(&((struct chord_member *)chord->members.items[i])->ring);
}

static void run_round(struct chord *chord)
{
	chord_stabilize(chord);
	clock_run(&chord->net->clock, ROUND_HOPS * chord->net->params.max_latency);
}

void chord_build(struct chord *chord, const peer_id *peers, uint32_t count)
{
	chord_join(chord, peers[0], 0);
	for (uint32_t i = 1; i < count; i++) {
		chord_join(chord, peers[i], peers[0]);
		if ((i & (i + 1)) == 0)
			run_round(chord); /* Stabilize each time that the ring has doubled. */
	}
	/* A round lengthens the successor lists by one, and mends one finger. */
	for (uint32_t round = 0; round < LESSER(count, RING_SUCCESSORS) + 2 && count > 1; round++)
		run_round(chord);
}

void chord_close(struct chord *chord)
{
	for (uint32_t i = 0; i < chord->members.count; i++)
		ring_close(&((struct chord_member *)chord->members.items[i])->ring);
	peer_map_clear(&chord->members);
}
