/* Implements the spreading of an update over the arcs of a file's ring. */
#include "sim/experiments/rival_rings.h"

#include <string.h>

struct arc {
	uint32_t version;
	bool handed; /* The receiver is the arc's first peer. */
	uint64_t first, last;
};

static void receive(void *context, peer_id from, peer_id to, struct buffer *message);

/* The arc's first peer if the ring knows it, or else the known peer that is closest before the arc. */
static peer_id next_hop(const struct net_model *net, const struct ring *ring, struct arc *arc)
{
	uint64_t own = ring_point_of_peer(ring->self), best_offset = 0;
	peer_id best = 0;

	if (ring->predecessor && ring_point_of_peer(ring->predecessor) - own < arc->first - own)
		return 0;
	for (uint32_t i = 0; i < ring->successor_count + RING_FINGERS; i++) {
		bool listed = i < ring->successor_count;
		peer_id peer = listed ? ring->successors[i] : ring->fingers[i - ring->successor_count];
		uint64_t offset = peer ? ring_point_of_peer(peer) - own : 0;

		if (!peer || net_model_missed(net, peer))
			continue;
		if (listed && offset >= arc->first - own) {
			arc->handed = true;
			return offset <= arc->last - own ? peer : 0;
		}
		if (offset < arc->first - own && offset > best_offset) {
			best = peer;
			best_offset = offset;
		}
	}
	return best;
}

static void route_to_arc(struct rival_file *file, const struct ring *ring, struct arc arc)
{
	struct net_model *net = file->chord.net;
	peer_id next = next_hop(net, ring, &arc);
	struct delivery delivery = {.from = ring->self,
				    .to = next,
				    .size = file->update_size,
				    .on_arrival = receive,
				    .context = file};

	if (!next)
		return;
	++*file->update_messages;
	if (net->peers[next].dead) {
		arc.handed = false;
		delivery.to = ring->self;
		delivery.size = 0;
		delivery.not_before = net->peers[next].missed_at;
	}
	net_model_send(net, delivery, buffer_of(slice_of(&arc, sizeof(arc))));
}

static void split_arc(struct rival_file *file, peer_id peer, uint32_t version, uint64_t last)
{
	const struct ring *ring = chord_ring(&file->chord, peer);
	uint64_t own = ring_point_of_peer(peer), step = (last - own) / file->degree;

	timeline_reach(&file->timeline, version - 1, version, file->chord.net->clock.now);
	if (!ring->successor_count || ring_point_of_peer(ring->successors[0]) - own > last - own)
		return;
	for (uint32_t i = 0; i < file->degree; i++)
		route_to_arc(file, ring,
			     (struct arc){.version = version,
					  .first = own + i * step + 1,
					  .last = i + 1 == file->degree ? last : own + (i + 1) * step});
}

static void receive(void *context, peer_id from, peer_id to, struct buffer *message)
{
	struct rival_file *file = context;
	struct arc arc;

	(void)from;
	memcpy(&arc, message->data, sizeof(arc));
	if (arc.handed)
		split_arc(file, to, arc.version, arc.last);
	else
		route_to_arc(file, chord_ring(&file->chord, to), arc);
}

void rival_update(struct rival_file *file, peer_id writer)
{
	split_arc(file, writer, timeline_make(&file->timeline, file->chord.net->clock.now),
		  ring_point_of_peer(writer) - 1);
}
