#include "sim/experiments/rival_rings.h"

#include <string.h>

struct arc {
	uint32_t version;
	bool handed; /* The receiver is its first peer. */
	uint64_t first, last;
};

static void receive(void *context, peer_id from, peer_id to, struct buffer *message);

/* The arc's first peer if the ring knows it, or else the known peer that is closest before the arc. */
static peer_id next_hop(const struct fabric *fabric, const struct ring *ring, struct arc *arc)
{
	uint64_t own = ring_point_of_peer(ring->self), best_offset = 0;
	peer_id best = 0;

	if (ring->predecessor && ring_point_of_peer(ring->predecessor) - own < arc->first - own)
		return 0;
	for (uint32_t i = 0; i < ring->successor_count + RING_FINGERS; i++) {
		bool listed = i < ring->successor_count;
		peer_id peer = listed ? ring->successors[i] : ring->fingers[i - ring->successor_count];
		uint64_t offset = peer ? ring_point_of_peer(peer) - own : 0;

		if (!peer || fabric_missed(fabric, peer))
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

static void seek(struct rival_file *file, const struct ring *ring, struct arc arc)
{
	struct fabric *fabric = file->chord.fabric;
	peer_id next = next_hop(fabric, ring, &arc);
	struct trip trip = {.from = ring->self,
			    .to = next,
			    .size = file->update_size,
			    .arrive = receive,
			    .context = file};

	if (!next)
		return;
	++*file->update_messages;
	if (fabric->hosts[next].dead) {
		arc.handed = false;
		trip.to = ring->self;
		trip.size = 0;
		trip.after = fabric->hosts[next].missed_at;
	}
	fabric_send(fabric, trip, buffer_of(slice_of(&arc, sizeof(arc))));
}

static void take_over(struct rival_file *file, peer_id peer, uint32_t version, uint64_t last)
{
	const struct ring *ring = chord_ring(&file->chord, peer);
	uint64_t own = ring_point_of_peer(peer), step = (last - own) / file->degree;

	timeline_reach(&file->timeline, version - 1, version, file->chord.fabric->clock.now);
	if (!ring->successor_count || ring_point_of_peer(ring->successors[0]) - own > last - own)
		return;
	for (uint32_t i = 0; i < file->degree; i++)
		seek(file, ring,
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
		take_over(file, to, arc.version, arc.last);
	else
		seek(file, chord_ring(&file->chord, to), arc);
}

void rival_update(struct rival_file *file, peer_id writer)
{
	take_over(file, writer, timeline_make(&file->timeline, file->chord.fabric->clock.now),
		  ring_point_of_peer(writer) - 1);
}
