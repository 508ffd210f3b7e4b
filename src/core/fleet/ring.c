/* Implements Chord's stabilization and routing, and the transfer of entries between neighbours. */
#include "core/fleet/ring.h"

#include "core/util/hash.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <uthash.h>

#define SILENCE_MAX 3    /* Rounds of silence until a neighbour is taken to be gone. */
#define HURRIED_ROUNDS 8 /* After a finger has changed, one is fixed in each of so many rounds. */
#define REVIEWS_MAX 1024 /* Entries reviewed in one call, which bounds a burst of messages. */

/* An entry that this peer stores. The hash table lists them by their last change, oldest first. */
struct stored_entry {
	struct ring_entry entry;
	peer_id shared_with; /* The neighbour that is known to have it. */
	UT_hash_handle hh;
};

uint64_t ring_point_of_peer(peer_id peer)
{
	return hash_id(peer);
}

uint64_t ring_point_of_id(uint64_t id)
{
	return hash_id(~id);
}

/* The distance round the ring from this peer to a point, less one, so that this peer itself is the
 * farthest. */
static uint64_t offset_of(const struct ring *ring, uint64_t point)
{
	return point - ring_point_of_peer(ring->self) - 1;
}

static uint64_t offset_of_peer(const struct ring *ring, peer_id peer)
{
	return offset_of(ring, ring_point_of_peer(peer));
}

/* Whether a point lies after a peer, and not after this one. */
static bool lies_after(const struct ring *ring, peer_id peer, uint64_t point)
{
	return peer == ring->self || offset_of(ring, point) > offset_of_peer(ring, peer);
}

static peer_id successor(const struct ring *ring)
{
	return ring->successor_count ? ring->successors[0] : 0;
}

static void set_predecessor(struct ring *ring, peer_id peer, peer_id second)
{
	if (ring->predecessor != peer || ring->second_predecessor != second)
		ring->unreviewed = ring->entries;
	ring->predecessor = peer;
	ring->second_predecessor = second;
	ring->predecessor_silence = 0;
}

static void note_new_successor(struct ring *ring)
{
	ring->successor_silence = 0;
	ring->confirmed = false;
	ring->unreviewed = ring->entries;
}

/* Add a peer to the successor list, if it is near enough. True if it is the new successor. */
static bool add_successor(struct ring *ring, peer_id peer)
{
	uint64_t offset = offset_of_peer(ring, peer);
	uint32_t at = ring->successor_count;

	while (at > 0 && offset_of_peer(ring, ring->successors[at - 1]) > offset)
		at--;
	if (!peer || peer == ring->self || at == RING_SUCCESSORS ||
	    (at > 0 && ring->successors[at - 1] == peer))
		return false;
	ring->successor_count += ring->successor_count < RING_SUCCESSORS;
	memmove(ring->successors + at + 1, ring->successors + at,
		(ring->successor_count - at - 1) * sizeof(peer_id));
	ring->successors[at] = peer;
	if (at == 0)
		note_new_successor(ring);
	return at == 0;
}

void ring_forget(struct ring *ring, peer_id other)
{
	uint32_t kept = 0;

	if (other == successor(ring))
		note_new_successor(ring);
	if (other == ring->predecessor)
		set_predecessor(ring, 0, 0);
	for (uint32_t i = 0; i < ring->successor_count; i++)
		if (ring->successors[i] != other)
			ring->successors[kept++] = ring->successors[i];
	ring->successor_count = kept;
	for (uint32_t i = 0; i < RING_FINGERS; i++) {
		if (ring->fingers[i] == other)
			ring->fingers[i] = ring->calm_rounds = 0;
		if (kept == 0)
			add_successor(ring, ring->fingers[i]);
	}
	if (kept == 0)
		add_successor(ring, ring->predecessor);
}

/* Returns whether it was sent. A peer that is out of reach is forgotten. */
static bool send_to(struct ring *ring, peer_id to, const struct ring_message *message)
{
	if (!to || to == ring->self)
		return false;
	if (ring->send(ring, to, message))
		return true;
	ring_forget(ring, to);
	return false;
}

static void send_neighbours(struct ring *ring, peer_id to, enum ring_kind kind)
{
	struct ring_message message = {
		.kind = kind, .peer = ring->predecessor, .successor_count = ring->successor_count};

	memcpy(message.successors, ring->successors, sizeof(message.successors));
	send_to(ring, to, &message);
}

static bool notify_successor(struct ring *ring)
{
	return send_to(ring, successor(ring),
		       &(struct ring_message){.kind = RING_NOTIFY, .peer = ring->predecessor});
}

static struct stored_entry *find(const struct ring *ring, uint64_t id)
{
	struct stored_entry *kept;

	HASH_FIND(hh, ring->entries, &id, sizeof(id), kept);
	return kept;
}

const struct ring_entry *ring_stored(const struct ring *ring, uint64_t id)
{
	struct stored_entry *kept = find(ring, id);

	return kept ? &kept->entry : NULL;
}

static void discard(struct ring *ring, struct stored_entry *kept)
{
	assert(ring->entries && (kept == ring->entries) == !kept->hh.prev);
	if (ring->unreviewed == kept)
		ring->unreviewed = kept->hh.next;
	HASH_DEL(ring->entries, kept);
	free(kept);
}

/* Whether this peer is responsible for the point. */
static bool owns(const struct ring *ring, uint64_t point)
{
	return ring->predecessor ? lies_after(ring, ring->predecessor, point) : !successor(ring);
}

/* `from` is the neighbour that transferred the entry, or 0 if it was put. Of two entries of one epoch, the
 * one wins that has come the shorter way from the root. */
static void store_entry(struct ring *ring, const struct ring_entry *entry, peer_id from)
{
	struct stored_entry *old = find(ring, entry->id), *kept = allocate(sizeof(*kept));
	bool direct = !from || (from == ring->predecessor && !owns(ring, ring_point_of_id(entry->id)));

	*kept = (struct stored_entry){.entry = *entry, .shared_with = from};
	if (old && old->entry.epoch > entry->epoch)
		*kept = (struct stored_entry){.entry = old->entry};
	else if (old && old->entry.epoch == entry->epoch && !direct)
		*kept = (struct stored_entry){.entry = old->entry, .shared_with = old->shared_with};
	if (old)
		discard(ring, old);
	HASH_ADD(hh, ring->entries, entry.id, sizeof(entry->id), kept);
	if (!ring->unreviewed)
		ring->unreviewed = kept;
	if (HASH_COUNT(ring->entries) > ring->entries_most)
		discard(ring, ring->entries);
}

/* Whether neither this peer nor its predecessor is responsible for the id, so that it need not be stored
 * here. */
static bool is_surplus(const struct ring *ring, uint64_t id)
{
	return ring->second_predecessor && !owns(ring, ring_point_of_id(id)) &&
	       !lies_after(ring, ring->second_predecessor, ring_point_of_id(id));
}

static void send_batch(struct ring *ring, peer_id to, struct ring_message *batch)
{
	bool sent = batch->entry_count && send_to(ring, to, batch);

	for (uint32_t i = 0; i < batch->entry_count && sent; i++) {
		struct stored_entry *kept = find(ring, batch->entries[i].id);

		kept->shared_with = to;
		if (is_surplus(ring, kept->entry.id))
			discard(ring, kept);
	}
	batch->entry_count = 0;
}

/* Send the successor the entries that this peer is responsible for, and the predecessor all others. Of those
 * others, only the ones that the predecessor is responsible for stay here. */
static void transfer_entries(struct ring *ring)
{
	if (!ring->unreviewed)
		return;
	struct ring_message empty = {.kind = RING_TRANSFER, .peer = ring->predecessor},
			    batches[2] = {empty, empty};
	peer_id neighbours[2] = {ring->predecessor, ring->confirmed ? successor(ring) : 0};

	for (uint32_t i = 0; i < REVIEWS_MAX && ring->unreviewed; i++) {
		struct stored_entry *kept = ring->unreviewed;
		bool own = owns(ring, ring_point_of_id(kept->entry.id));

		if (neighbours[0] != ring->predecessor || (neighbours[1] && !ring->confirmed))
			return; /* A neighbour was out of reach, so the review starts anew. */
		ring->unreviewed = kept->hh.next;
		if (!neighbours[own])
			kept->shared_with = 0;
		else if (kept->shared_with != neighbours[own])
			batches[own].entries[batches[own].entry_count++] = kept->entry;
		else if (is_surplus(ring, kept->entry.id))
			discard(ring, kept);
		if (batches[own].entry_count == RING_BATCH)
			send_batch(ring, neighbours[own], &batches[own]);
	}
	for (size_t i = 0; i < COUNT(batches); i++)
		send_batch(ring, neighbours[i], &batches[i]);
}

static void receive_find_reply(struct ring *ring, const struct ring_message *found)
{
	uint64_t span = found->id - ring_point_of_peer(ring->self);

	if (span == 1 && add_successor(ring, found->peer))
		notify_successor(ring);
	if (span <= 1 || (span & (span - 1)) != 0)
		return;
	peer_id *finger = &ring->fingers[__builtin_ctzll(span)],
		peer = found->peer == ring->self ? 0 : found->peer;

	ring->calm_rounds = *finger == peer ? ring->calm_rounds : 0;
	*finger = peer;
}

static void receive_answer(struct ring *ring, const struct ring_message *answer)
{
	peer_id peers[1 + RING_SUCCESSORS] = {answer->peer};

	memcpy(peers + 1, answer->successors, answer->successor_count * sizeof(peer_id));
	if (answer->kind == RING_FIND_REPLY)
		receive_find_reply(ring, answer);
	else
		ring->sampled(ring, peers, 1 + answer->successor_count);
}

static void answer_request(struct ring *ring, const struct ring_message *request, peer_id responsible)
{
	struct ring_message answer = {
		.kind = RING_FIND_REPLY, .peer = responsible, .id = request->id, .hops = request->hops};

	if (request->kind == RING_SAMPLE) {
		answer.kind = RING_SAMPLED;
		answer.successor_count = ring->successor_count;
		memcpy(answer.successors, ring->successors, sizeof(answer.successors));
	}
	if (request->kind == RING_DELIVER)
		ring->delivered(ring, request->payload);
	else if (request->kind == RING_PUT)
		store_entry(ring, request->entries, 0);
	else if (request->peer == ring->self)
		receive_answer(ring, &answer);
	else
		send_to(ring, request->peer, &answer);
}

/* Of the known peers that lie before a point, the last; 0 if not even the successor does. */
static peer_id closest_before(const struct ring *ring, uint64_t point)
{
	uint64_t limit = offset_of(ring, point), best_offset = 0;
	peer_id best = 0;

	if (offset_of_peer(ring, successor(ring)) >= limit)
		return 0;
	for (uint32_t i = 0; i < RING_FINGERS + ring->successor_count; i++) {
		peer_id peer = i < RING_FINGERS ? ring->fingers[i] : ring->successors[i - RING_FINGERS];
		uint64_t offset = peer ? offset_of_peer(ring, peer) : limit;

		if (offset < limit && offset >= best_offset) {
			best = peer;
			best_offset = offset;
		}
	}
	return best;
}

static void route(struct ring *ring, const struct ring_message *request)
{
	uint64_t point = request->kind == RING_PUT ? ring_point_of_id(request->id) : request->id;
	struct ring_message passed = *request;

	passed.hops++;
	while (!request->last && successor(ring) && !owns(ring, point)) {
		peer_id next = closest_before(ring, point);

		passed.last = !next;
		if (passed.last && request->kind == RING_FIND) {
			answer_request(ring, request, successor(ring));
			return;
		}
		if (request->hops >= RING_HOPS_MAX || send_to(ring, next ? next : successor(ring), &passed))
			return;
	}
	answer_request(ring, request, ring->self);
}

void ring_put(struct ring *ring, const struct ring_entry *entry)
{
	route(ring, &(struct ring_message){.kind = RING_PUT,
					   .peer = ring->self,
					   .id = entry->id,
					   .entry_count = 1,
					   .entries = {*entry}});
	transfer_entries(ring);
}

void ring_deliver(struct ring *ring, uint64_t point, struct slice payload)
{
	route(ring, &(struct ring_message){.kind = RING_DELIVER, .id = point, .payload = payload});
}

void ring_sample(struct ring *ring, uint64_t point)
{
	route(ring, &(struct ring_message){.kind = RING_SAMPLE, .peer = ring->self, .id = point});
}

void ring_each_peer(struct ring *ring, void (*visit)(struct ring *ring, peer_id peer))
{
	visit(ring, ring->predecessor);
	for (uint32_t i = 0; i < RING_FINGERS + ring->successor_count; i++)
		visit(ring, i < RING_FINGERS ? ring->fingers[i] : ring->successors[i - RING_FINGERS]);
	for (const struct stored_entry *kept = ring->entries; kept; kept = kept->hh.next)
		visit(ring, kept->entry.root);
}

static struct ring_message find_request(const struct ring *ring, uint32_t finger)
{
	return (struct ring_message){.kind = RING_FIND,
				     .peer = ring->self,
				     .id = ring_point_of_peer(ring->self) + ((uint64_t)1 << finger)};
}

void ring_join(struct ring *ring, peer_id member)
{
	struct ring_message message = find_request(ring, 0);

	if (!successor(ring))
		add_successor(ring, member); /* If the answer is lost, stabilization goes on from there. */
	send_to(ring, member, &message);
}

void ring_leave(struct ring *ring)
{
	struct ring_message batch = {.kind = RING_TRANSFER};

	send_neighbours(ring, ring->predecessor, RING_LEAVE);
	if (successor(ring) != ring->predecessor)
		send_neighbours(ring, successor(ring), RING_LEAVE);
	for (struct stored_entry *kept = ring->entries; kept; kept = kept->hh.next) {
		if (kept->shared_with != successor(ring))
			batch.entries[batch.entry_count++] = kept->entry;
		if (batch.entry_count == RING_BATCH || (batch.entry_count && !kept->hh.next)) {
			send_to(ring, successor(ring), &batch);
			batch.entry_count = 0;
		}
	}
}

void ring_close(struct ring *ring)
{
	struct stored_entry *kept = ring->entries;

	HASH_CLEAR(hh, ring->entries);
	for (struct stored_entry *next; kept; kept = next) {
		next = kept->hh.next;
		free(kept);
	}
}

/* Refresh one finger. They take turns from the farthest inwards, as the far ones save the most hops. Those
 * within the reach of the successor list are not needed. */
static void fix_finger(struct ring *ring)
{
	uint64_t reach = ring->successor_count < RING_SUCCESSORS
				 ? UINT64_MAX
				 : offset_of_peer(ring, ring->successors[RING_SUCCESSORS - 1]);

	for (uint32_t i = 0; i < RING_FINGERS && (uint64_t)1 << i <= reach; i++)
		ring->fingers[i] = 0;
	if (ring->next_finger == 0 || (uint64_t)1 << --ring->next_finger <= reach)
		ring->next_finger = RING_FINGERS - 1;
	if ((uint64_t)1 << ring->next_finger > reach) {
		struct ring_message message = find_request(ring, ring->next_finger);

		route(ring, &message);
	}
}

void ring_stabilize(struct ring *ring)
{
	if (ring->predecessor && ++ring->predecessor_silence > SILENCE_MAX)
		ring_forget(ring, ring->predecessor);
	if (successor(ring) && ++ring->successor_silence > SILENCE_MAX)
		ring_forget(ring, successor(ring));
	while (successor(ring) && !notify_successor(ring)) /* Each failure forgets a peer. */
		continue;
	if (++ring->calm_rounds < HURRIED_ROUNDS ||
	    ring->calm_rounds % GREATER(ring->calm_finger_rounds, 1) == 0)
		fix_finger(ring);
	transfer_entries(ring);
}

static void receive_notify(struct ring *ring, peer_id from, const struct ring_message *message)
{
	peer_id former = ring->predecessor;

	if (!former || from == former || lies_after(ring, former, ring_point_of_peer(from)))
		set_predecessor(ring, from, message->peer);
	if (!successor(ring))
		add_successor(ring, from);
	send_neighbours(ring, from, RING_NEIGHBOURS);
	/* Otherwise it would learn of this only in its next round. */
	if (former != ring->predecessor)
		send_neighbours(ring, former, RING_NEIGHBOURS);
}

static void receive_neighbours(struct ring *ring, peer_id from, const struct ring_message *message)
{
	uint64_t offset = offset_of_peer(ring, from);

	if (from != successor(ring))
		return;
	ring->successor_silence = 0;
	ring->successor_count = 1;
	if (ring->confirmed != (message->peer == ring->self))
		ring->unreviewed = ring->entries;
	ring->confirmed = message->peer == ring->self;
	/* Stop where the list comes full circle to this peer, or dead peers would be passed round for
	 * ever. */
	for (uint32_t i = 0;
	     i < message->successor_count && offset_of_peer(ring, message->successors[i]) > offset; i++) {
		offset = offset_of_peer(ring, message->successors[i]);
		add_successor(ring, message->successors[i]);
	}
	if (offset_of_peer(ring, message->peer) < offset_of_peer(ring, from) &&
	    add_successor(ring, message->peer))
		notify_successor(ring); /* Only once: if it is dead, `from` would name it again. */
}

static void receive_leave(struct ring *ring, peer_id from, const struct ring_message *message)
{
	bool preceded = from == ring->predecessor;

	for (uint32_t i = 0; i < message->successor_count && from == successor(ring); i++)
		add_successor(ring, message->successors[i]);
	ring_forget(ring, from);
	if (preceded && message->peer != ring->self)
		set_predecessor(ring, message->peer, 0);
}

static bool is_valid(const struct ring_message *message)
{
	if (message->successor_count > RING_SUCCESSORS || message->entry_count > RING_BATCH)
		return false;
	return message->kind != RING_PUT || message->entry_count == 1;
}

void ring_receive(struct ring *ring, peer_id from, const struct ring_message *message)
{
	if (!is_valid(message) || from == ring->self)
		return;
	switch (message->kind) {
	case RING_NOTIFY:
		receive_notify(ring, from, message);
		break;
	case RING_NEIGHBOURS:
		receive_neighbours(ring, from, message);
		break;
	case RING_LEAVE:
		receive_leave(ring, from, message);
		break;
	case RING_FIND:
	case RING_PUT:
	case RING_DELIVER:
	case RING_SAMPLE:
		route(ring, message);
		break;
	case RING_FIND_REPLY:
	case RING_SAMPLED:
		receive_answer(ring, message);
		break;
	default:
		if (from == ring->predecessor)
			set_predecessor(ring, from, message->peer);
		for (uint32_t i = 0; i < message->entry_count; i++)
			store_entry(ring, &message->entries[i], from);
	}
	transfer_entries(ring);
}

void wire_ring_message(struct wire *wire, struct ring_message *message)
{
	wire_bounded(wire, &message->kind, RING_KINDS - 1);
	wire_u32(wire, &message->peer);
	wire_u64(wire, &message->id);
	wire_bounded(wire, &message->hops, RING_HOPS_MAX);
	wire_bool(wire, &message->last);
	wire_bounded(wire, &message->successor_count, RING_SUCCESSORS);
	for (uint32_t i = 0; i < message->successor_count; i++)
		wire_u32(wire, &message->successors[i]);
	if (message->kind == RING_DELIVER)
		wire_slice(wire, &message->payload, RING_PAYLOAD_MAX);
	wire_bounded(wire, &message->entry_count, RING_BATCH);
	for (struct ring_entry *entry = message->entries; entry < message->entries + message->entry_count;
	     entry++) {
		wire_u64(wire, &entry->id);
		wire_u32(wire, &entry->epoch);
		wire_u32(wire, &entry->root);
	}
}
