/* Keeps the history table, and composes and reads pushes and pulls. */
#include "core/cluster/gossip.h"

#include <stdlib.h>
#include <string.h>

#define ERA_SHIFT 36            /* A counter has the era in the bits from here up, and a count below. */
#define ITEMS_MAX 8200          /* For one origin. */
#define TABLE_MAX (16 * MIB)    /* Once the history table is larger, pushes are ignored. */
#define COMPOSE_MAX (128 * KIB) /* Once a message is this large, the other pushes wait for the next. */
#define AGE_MAX SECONDS(1000000000)
#define DRIFT 32 /* An age is raised by one part in this, in case the next clock is faster. */

/* A gossip message is a run of sections, each of which starts with its kind. */
enum gossip_section { SECTION_PUSH, SECTION_PULL, SECTION_PULL_ALL, SECTION_KINDS };

/* The head of a push. Its items follow it. */
struct push {
	peer_id origin;
	uint64_t counter, steps; /* It has the updates after `counter - steps`, up to `counter`. */
	uint64_t age_ms;
	uint32_t sender_count, item_count;
	peer_id senders[GOSSIP_SENDERS_MAX];
};

void gossip_grow(struct gossip *gossip, uint32_t count)
{
	gossip->origins = reallocate(gossip->origins, count, sizeof(*gossip->origins));
	gossip->partners = reallocate(gossip->partners, count, sizeof(*gossip->partners));
	for (; gossip->count < count; gossip->count++) {
		gossip->origins[gossip->count] = (struct gossip_origin){0};
		gossip->partners[gossip->count] = (struct gossip_partner){0};
	}
}

static size_t cost_of(const struct buffer *value)
{
	return sizeof(struct gossip_item) + sizeof(*value) + value->size;
}

static void clear_items(struct gossip *gossip, struct gossip_origin *known)
{
	for (uint32_t i = 0; i < known->item_count; i++) {
		gossip->bytes -= cost_of(known->items[i].value);
		buffer_unref(known->items[i].value);
	}
	free(known->items);
	known->items = NULL;
	known->item_count = 0;
}

void gossip_close(struct gossip *gossip)
{
	for (uint32_t i = 0; i < gossip->count; i++) {
		clear_items(gossip, &gossip->origins[i]);
		vector_clear(&gossip->partners[i].has);
		free(gossip->partners[i].gaps);
	}
	free(gossip->origins);
	free(gossip->partners);
	*gossip = (struct gossip){.self = gossip->self, .learned = gossip->learned};
}

static struct gossip_item *find_item(const struct gossip_origin *known, uint32_t key)
{
	for (uint32_t i = 0; i < known->item_count; i++)
		if (known->items[i].key == key)
			return &known->items[i];
	return NULL;
}

const struct gossip_item *gossip_find(const struct gossip *gossip, peer_id origin, uint32_t key)
{
	return find_item(&gossip->origins[origin - 1], key);
}

static void store_item(struct gossip *gossip, struct gossip_origin *known, uint32_t key, uint64_t counter,
		       struct slice value)
{
	struct gossip_item *item = find_item(known, key);

	if (!item) {
		known->items = reallocate(known->items, known->item_count + 1, sizeof(*known->items));
		item = &known->items[known->item_count++];
		*item = (struct gossip_item){.key = key};
	}
	item->counter = counter;
	if (item->value && slice_equal(buffer_slice(item->value), value))
		return;
	gossip->bytes -= item->value ? cost_of(item->value) : 0;
	buffer_unref(item->value);
	item->value = buffer_of(value);
	gossip->bytes += cost_of(item->value);
}

static void enter_era(struct gossip *gossip, struct gossip_origin *known, uint64_t era)
{
	if (era <= known->counter >> ERA_SHIFT)
		return;
	clear_items(gossip, known);
	known->counter = era << ERA_SHIFT;
}

void gossip_publish(struct gossip *gossip, uint32_t era, uint32_t key, struct slice value, usec now)
{
	struct gossip_origin *own = &gossip->origins[gossip->self - 1];

	enter_era(gossip, own, era);
	store_item(gossip, own, key, ++own->counter, value);
	own->published = now;
}

void gossip_set_neighbour(struct gossip *gossip, peer_id other, bool neighbour)
{
	struct gossip_partner *partner = &gossip->partners[other - 1];

	if (partner->neighbour == neighbour)
		return;
	partner->neighbour = neighbour;
	partner->pull_all = neighbour && gossip->neighbour_count == 0;
	gossip->neighbour_count += neighbour ? 1 : -1;
	/* Assume that a new neighbour is up to date: either it has other neighbours, or it will pull. */
	for (peer_id origin = 1; origin <= gossip->count && neighbour; origin++)
		if (origin != gossip->self)
			vector_set(&partner->has, origin, gossip->origins[origin - 1].counter);
}

void gossip_forget(struct gossip *gossip, peer_id other)
{
	gossip_set_neighbour(gossip, other, false);
	vector_clear(&gossip->partners[other - 1].has);
}

static void wire_push(struct wire *wire, struct push *push)
{
	wire_u32(wire, &push->origin);
	wire_u64(wire, &push->counter);
	wire_u64(wire, &push->steps);
	wire_u64(wire, &push->age_ms);
	wire_bounded(wire, &push->sender_count, GOSSIP_SENDERS_MAX);
	for (uint32_t i = 0; i < push->sender_count; i++)
		wire_u32(wire, &push->senders[i]);
	wire_bounded(wire, &push->item_count, ITEMS_MAX);
	wire_require(wire, push->steps <= push->counter && push->age_ms <= AGE_MAX / MILLISECONDS(1));
}

/* `back` is the push's counter less the item's. */
static void wire_item(struct wire *wire, uint32_t *key, uint64_t *back, struct slice *value)
{
	wire_u32(wire, key);
	wire_u64(wire, back);
	wire_slice(wire, value, GOSSIP_VALUE_MAX);
}

static void begin_section(struct wire *wire, uint32_t kind)
{
	wire_u32(wire, &kind);
}

static bool has_sent(const struct gossip_origin *known, peer_id peer)
{
	for (uint32_t i = 0; i < known->sender_count; i++)
		if (known->senders[i] == peer)
			return true;
	return false;
}

static void compose_push(struct gossip *gossip, peer_id to, peer_id origin, usec now, struct wire *wire)
{
	const struct gossip_origin *known = &gossip->origins[origin - 1];
	struct vector *has = &gossip->partners[to - 1].has;
	uint64_t since = vector_get(has, origin);

	if (since >= known->counter || origin == to)
		return;
	vector_set(has, origin, known->counter);
	if (has_sent(known, to))
		return;
	usec age = LESSER(GREATER(now - known->published, 0), AGE_MAX / 2);
	struct push push = {.origin = origin,
			    .counter = known->counter,
			    .steps = known->counter - since,
			    .age_ms = (uint64_t)(age + age / DRIFT + MILLISECONDS(1) - 1) / MILLISECONDS(1),
			    .sender_count = known->sender_count};

	memcpy(push.senders, known->senders, sizeof(push.senders));
	for (uint32_t i = 0; i < known->item_count; i++)
		push.item_count += known->items[i].counter > since;
	begin_section(wire, SECTION_PUSH);
	wire_push(wire, &push);
	for (struct gossip_item *item = known->items; item < known->items + known->item_count; item++)
		if (item->counter > since)
			wire_item(wire, &item->key, &(uint64_t){known->counter - item->counter},
				  &(struct slice){item->value->data, item->value->size});
}

static void compose_pull(const struct gossip *gossip, peer_id origin, struct wire *wire)
{
	begin_section(wire, SECTION_PULL);
	wire_u32(wire, &origin);
	wire_u64(wire, &gossip->origins[origin - 1].counter);
}

void gossip_compose(struct gossip *gossip, peer_id to, usec now, struct wire *wire)
{
	struct gossip_partner *partner = &gossip->partners[to - 1];

	if (partner->pull_all)
		begin_section(wire, SECTION_PULL_ALL);
	for (peer_id origin = 1; partner->pull_all && origin <= gossip->count; origin++)
		if (gossip->origins[origin - 1].counter)
			compose_pull(gossip, origin, wire);
	for (uint32_t i = 0; i < partner->gap_count && !partner->pull_all; i++)
		compose_pull(gossip, partner->gaps[i], wire);
	partner->pull_all = false;
	partner->gap_count = 0;
	compose_push(gossip, to, gossip->self, now, wire);
	for (peer_id origin = 1;
	     partner->neighbour && origin <= gossip->count && wire->out->size < COMPOSE_MAX; origin++)
		compose_push(gossip, to, origin, now, wire);
}

static void note_gap(struct gossip_partner *partner, peer_id origin)
{
	for (uint32_t i = 0; i < partner->gap_count; i++)
		if (partner->gaps[i] == origin)
			return;
	partner->gaps = reallocate(partner->gaps, partner->gap_count + 1, sizeof(*partner->gaps));
	partner->gaps[partner->gap_count++] = origin;
}

/* Returns the origin to update, or NULL if the push is of no use. A push that leaves a gap causes a pull. */
static struct gossip_origin *accept_push(struct gossip *gossip, peer_id from, const struct push *push)
{
	if (push->origin == 0 || push->origin > gossip->count || push->origin == gossip->self)
		return NULL;
	struct gossip_origin *known = &gossip->origins[push->origin - 1];
	struct gossip_partner *sender = &gossip->partners[from - 1];
	uint64_t since = push->counter - push->steps, era = push->counter >> ERA_SHIFT;

	vector_raise(&sender->has, (struct stamp){push->origin, push->counter});
	if (push->counter <= known->counter || gossip->bytes > TABLE_MAX)
		return NULL;
	if (since > GREATER(known->counter, era << ERA_SHIFT)) {
		note_gap(sender, push->origin);
		return NULL;
	}
	return known;
}

static void receive_push(struct gossip *gossip, peer_id from, struct wire *wire, usec composed)
{
	struct push push = {0};

	wire_push(wire, &push);
	struct wire items = *wire;
	uint64_t back;
	struct slice value;
	uint32_t key;

	for (uint32_t i = 0; i < push.item_count && !wire->failed; i++) {
		wire_item(wire, &key, &back, &value);
		wire_require(wire, back < push.steps);
	}
	struct gossip_origin *known = wire->failed ? NULL : accept_push(gossip, from, &push);

	if (!known)
		return;
	enter_era(gossip, known, push.counter >> ERA_SHIFT);
	for (uint32_t i = 0; i < push.item_count && known->item_count < ITEMS_MAX; i++) {
		wire_item(&items, &key, &back, &value);
		store_item(gossip, known, key, push.counter - back, value);
	}
	uint32_t dropped = push.sender_count == GOSSIP_SENDERS_MAX;

	known->counter = push.counter;
	known->published = composed - MILLISECONDS(push.age_ms);
	known->sender_count = push.sender_count - dropped;
	memcpy(known->senders, push.senders + dropped, known->sender_count * sizeof(peer_id));
	known->senders[known->sender_count++] = from;
	gossip->learned(gossip, push.origin);
}

bool gossip_receive(struct gossip *gossip, peer_id from, struct slice bytes, usec composed)
{
	struct gossip_partner *sender = &gossip->partners[from - 1];
	struct wire wire = wire_reader(bytes);

	while (wire.rest.size && !wire.failed) {
		uint32_t kind;
		peer_id origin;
		uint64_t counter;

		wire_bounded(&wire, &kind, SECTION_KINDS - 1);
		if (kind == SECTION_PUSH) {
			receive_push(gossip, from, &wire, composed);
		} else if (kind == SECTION_PULL_ALL) {
			vector_clear(&sender->has);
		} else {
			wire_u32(&wire, &origin);
			wire_u64(&wire, &counter);
			if (origin >= 1 && origin <= gossip->count)
				vector_set(&sender->has, origin, counter);
		}
	}
	return !wire.failed;
}
