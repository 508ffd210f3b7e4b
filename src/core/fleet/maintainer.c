/* Implements the maintainer's pushes and pings, and the holder's pulls and flushes. */
#include "core/fleet/maintainer.h"

#include "core/util/hash.h"

#include <errno.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#define DRAWS_MAX 1024  /* Draws for one object or one pull in one call. */
#define PING_TICKS 2    /* So a ping has at least one whole tick for its answer. */
#define UNCHECKED_MAX 4 /* A list of so few holders is not worth a ping. */
#define ALL_BUCKETS ((1U << BUCKETS) - 1)

static uint64_t leading_key(const void *item)
{
	return *(const uint64_t *)item;
}

static uint64_t peer_of(const void *holder)
{
	return ((const struct listed_holder *)holder)->peer;
}

/* The index at which a key is or belongs, in a sorted array of structs that begin with their key. */
static uint32_t index_of(const void *items, uint32_t count, size_t size, uint64_t key)
{
	return (uint32_t)lower_bound(items, count, size, key, leading_key);
}

/* Make room for one more item at `at`. Returns the array. */
static void *open_gap(void *items, uint32_t *count, size_t size, uint32_t at)
{
	char *bytes = array_grow(items, *count, size);

	memmove(bytes + (at + 1) * size, bytes + at * size, ((*count)++ - at) * size);
	return bytes;
}

static void close_gap(void *items, uint32_t *count, size_t size, uint32_t at)
{
	memmove((char *)items + at * size, (char *)items + (at + 1) * size, (--*count - at) * size);
}

static bool with_probability(struct maintainer *maintainer, double chance)
{
	return chance >= 1 || (chance > 0 && fraction_of(maintainer->random(maintainer)) < chance);
}

static uint32_t population(const struct maintainer *maintainer, enum peer_class peer_class)
{
	return (uint32_t)fmin(round(fmax(maintainer->totals.peers[peer_class], 0)), UINT32_MAX);
}

/* The probability with which the next draw must count, to take the covered share of `among` peers from
 * `reached` to `density`. The paper rounds the number of draws up, which gives far too many replicas among a
 * few peers. */
static double draw_probability(double density, double reached, uint32_t among)
{
	return reached < density ? (density - reached) * among / (1 - reached) : 0;
}

/* The expected share of `among` peers that this many uniform draws hit. */
static double coverage_after(uint32_t draws, uint32_t among)
{
	return 1 - pow(1 - 1.0 / among, draws);
}

static uint32_t bucket_of(uint64_t key)
{
	return hash_id(key) % BUCKETS;
}

static void send_about(struct maintainer *maintainer, peer_id to, enum maintainer_message_kind kind,
		       const struct maintained *object)
{
	maintainer->send(
		maintainer, to,
		&(struct maintainer_message){.kind = kind, .key = object->key, .version = object->version});
}

static void send_to_holders(struct maintainer *maintainer, enum maintainer_message_kind kind,
			    const struct maintained *object)
{
	for (uint32_t i = 0; i < object->holder_count; i++)
		send_about(maintainer, object->holders[i].peer, kind, object);
}

static struct maintained *object_of(const struct maintainer *maintainer, uint64_t key)
{
	uint32_t at = index_of(maintainer->objects, maintainer->object_count, sizeof(struct maintained), key);

	return at < maintainer->object_count && maintainer->objects[at].key == key ? &maintainer->objects[at]
										   : NULL;
}

const struct maintained *maintainer_object(const struct maintainer *maintainer, uint64_t key)
{
	return object_of(maintainer, key);
}

/* Add a holder, or note that it has answered a ping. False if the list is full. */
static bool add_holder(struct maintained *object, peer_id peer)
{
	uint32_t at = (uint32_t)lower_bound(object->holders, object->holder_count, sizeof(*object->holders),
					    peer, peer_of);

	if (at == object->holder_count || object->holders[at].peer != peer) {
		if (object->holder_count == MAINTAINED_MAX)
			return false;
		object->holders =
			open_gap(object->holders, &object->holder_count, sizeof(*object->holders), at);
	}
	object->holders[at] = (struct listed_holder){.peer = peer};
	return true;
}

static void push(struct maintainer *maintainer, struct maintained *object)
{
	uint32_t among = population(maintainer, CLASS_HOLDER);

	for (uint32_t i = 0; i < DRAWS_MAX && among && object->reached < object->density; i++) {
		peer_id holder = maintainer->draw(maintainer, CLASS_HOLDER);

		if (!holder)
			return;
		if (with_probability(maintainer, draw_probability(object->density, object->reached, among)) &&
		    add_holder(object, holder))
			send_about(maintainer, holder, MAINTAINER_PUSH, object);
		object->reached = fmin(object->reached + (1 - object->reached) / among, object->density);
		object->checked_count = object->holder_count;
	}
}

/* Delete replicas at random, for a density that was lowered. */
static void thin_out(struct maintainer *maintainer, struct maintained *object)
{
	uint32_t kept = 0;

	for (uint32_t i = 0; i < object->holder_count; i++)
		if (with_probability(maintainer, object->density / object->reached))
			object->holders[kept++] = object->holders[i];
		else
			send_about(maintainer, object->holders[i].peer, MAINTAINER_DELETE, object);
	object->holder_count = kept;
	object->checked_count = LESSER(object->checked_count, kept);
	object->reached = object->density;
}

/* Ping the holders whenever their list has doubled, and drop those that do not answer. */
static void check_holders(struct maintainer *maintainer, struct maintained *object)
{
	uint32_t kept = 0;

	if (object->ping_ticks == 0 &&
	    object->holder_count >=
		    LESSER(2 * GREATER(object->checked_count, UNCHECKED_MAX), MAINTAINED_MAX)) {
		object->ping_ticks = PING_TICKS;
		for (uint32_t i = 0; i < object->holder_count; i++)
			object->holders[i].awaiting_pong = true;
		send_to_holders(maintainer, MAINTAINER_PING, object);
	} else if (object->ping_ticks && --object->ping_ticks == 0) {
		for (uint32_t i = 0; i < object->holder_count; i++)
			if (!object->holders[i].awaiting_pong)
				object->holders[kept++] = object->holders[i];
		object->holder_count = object->checked_count = kept;
	}
}

int maintainer_publish(struct maintainer *maintainer, uint64_t key, uint64_t version, double density)
{
	struct maintained *object = object_of(maintainer, key);

	if (!(density >= 0 && density <= 1))
		return -EINVAL;
	if (!object && maintainer->object_count == MAINTAINED_MAX)
		return -ENOSPC;
	if (!object) {
		uint32_t at = index_of(maintainer->objects, maintainer->object_count, sizeof(*object), key);

		maintainer->objects =
			open_gap(maintainer->objects, &maintainer->object_count, sizeof(*object), at);
		object = &maintainer->objects[at];
		*object = (struct maintained){.key = key, .version = version};
	}
	object->density = fmin(density, DENSITY_MAX);
	if (object->density < object->reached)
		thin_out(maintainer, object);
	if (object->version != version) {
		object->version = version;
		send_to_holders(maintainer, MAINTAINER_UPDATE, object);
	}
	push(maintainer, object);
	return 0;
}

void maintainer_delete(struct maintainer *maintainer, uint64_t key)
{
	struct maintained *object = object_of(maintainer, key);

	if (!object)
		return;
	send_to_holders(maintainer, MAINTAINER_DELETE, object);
	free(object->holders);
	close_gap(maintainer->objects, &maintainer->object_count, sizeof(*object),
		  (uint32_t)(object - maintainer->objects));
}

void maintainer_leave(struct maintainer *maintainer)
{
	while (maintainer->object_count)
		maintainer_delete(maintainer, maintainer->objects[maintainer->object_count - 1].key);
}

static void receive_pull(struct maintainer *maintainer, peer_id from, const struct maintainer_message *pull)
{
	double reached = pull->among ? coverage_after(pull->earlier, pull->among) : 1;

	for (uint32_t i = 0; i < maintainer->object_count; i++) {
		struct maintained *object = &maintainer->objects[i];

		if (pull->buckets & 1U << bucket_of(object->key) &&
		    with_probability(maintainer, draw_probability(object->reached, reached, pull->among)) &&
		    add_holder(object, from))
			send_about(maintainer, from, MAINTAINER_PULLED, object);
	}
}

/* Send pulls for the buckets in the mask `wanted`. They must have made equally many, and share the new
 * ones. */
static void pull(struct maintainer *maintainer, uint32_t wanted)
{
	struct bucket *buckets = maintainer->buckets, *first = &buckets[__builtin_ctz(wanted)];
	struct maintainer_message message = {.kind = MAINTAINER_PULL,
					     .buckets = wanted,
					     .among = population(maintainer, CLASS_MAINTAINER)};
	double density = fmin(maintainer->totals.density_most, DENSITY_MAX);
	bool more = true;

	for (message.earlier = first->pulls; message.earlier - first->pulls < DRAWS_MAX; message.earlier++) {
		more = message.among && coverage_after(message.earlier, message.among) < density;
		peer_id source = more ? maintainer->draw(maintainer, CLASS_MAINTAINER) : 0;

		if (!source)
			break;
		maintainer->send(maintainer, source, &message);
	}
	for (uint32_t i = 0; i < BUCKETS; i++)
		if (wanted & 1U << i) {
			buckets[i].pulls = message.earlier;
			buckets[i].pulling = more;
		}
}

static void fill_buckets(struct maintainer *maintainer)
{
	const struct bucket *buckets = maintainer->buckets;

	if (!maintainer->has_totals)
		return;
	if (buckets[0].pulling && buckets[1].pulling && buckets[0].pulls == buckets[1].pulls) {
		pull(maintainer, ALL_BUCKETS);
		return;
	}
	for (uint32_t i = 0; i < BUCKETS; i++)
		if (buckets[i].pulling)
			pull(maintainer, 1U << i);
}

static void flush_bucket(struct maintainer *maintainer, uint32_t which)
{
	struct bucket *bucket = &maintainer->buckets[which];

	while (bucket->count)
		maintainer->changed(maintainer, &bucket->replicas[--bucket->count], false);
	bucket->pulling = true;
	bucket->pulls = 0;
	maintainer->buckets[!which].has_baseline = false;
}

void maintainer_join(struct maintainer *maintainer)
{
	maintainer->is_holder = true;
	for (uint32_t i = 0; i < BUCKETS; i++)
		flush_bucket(maintainer, i);
	fill_buckets(maintainer);
}

/* Whatever has flowed into a bucket beyond the growth of its expected share is junk. The junk in one bucket
 * decides when the other is flushed. If it decided for its own, buckets with many valid replicas would be
 * flushed first, and every density would sink. The limit is twice the junk that the goodness allows on
 * average, since junk grows from none to the limit. */
void maintainer_learn(struct maintainer *maintainer, const struct totals *totals)
{
	double expected = totals->density_sum / BUCKETS,
	       limit = 2 * expected * (1 / maintainer->goodness - 1);

	maintainer->totals = *totals;
	maintainer->has_totals = true;
	for (uint32_t i = 0; i < BUCKETS && maintainer->is_holder; i++) {
		struct bucket *bucket = &maintainer->buckets[i];
		double surplus = (double)bucket->flow_at_start - expected;

		bucket->flow_at_start = bucket->flow;
		if (!bucket->has_baseline) {
			bucket->has_baseline = true;
			bucket->baseline = surplus;
		} else if (surplus - bucket->baseline > limit) {
			flush_bucket(maintainer, !i);
		}
	}
	fill_buckets(maintainer);
}

void maintainer_push(struct maintainer *maintainer)
{
	for (uint32_t i = 0; i < maintainer->object_count; i++)
		push(maintainer, &maintainer->objects[i]);
}

void maintainer_tick(struct maintainer *maintainer)
{
	maintainer_push(maintainer);
	for (uint32_t i = 0; i < maintainer->object_count; i++)
		check_holders(maintainer, &maintainer->objects[i]);
	fill_buckets(maintainer);
}

const struct held_replica *maintainer_replica(const struct maintainer *maintainer, uint64_t key)
{
	const struct bucket *bucket = &maintainer->buckets[bucket_of(key)];
	uint32_t at = index_of(bucket->replicas, bucket->count, sizeof(struct held_replica), key);

	return at < bucket->count && bucket->replicas[at].key == key ? &bucket->replicas[at] : NULL;
}

static void receive_as_holder(struct maintainer *maintainer, peer_id from,
			      const struct maintainer_message *message)
{
	struct bucket *bucket = &maintainer->buckets[bucket_of(message->key)];
	struct held_replica offered = {message->key, message->version, from};
	uint32_t at = index_of(bucket->replicas, bucket->count, sizeof(offered), message->key);

	if (at == bucket->count || bucket->replicas[at].key != message->key) {
		if ((message->kind != MAINTAINER_PULLED && message->kind != MAINTAINER_PUSH) ||
		    bucket->count == MAINTAINED_MAX)
			return;
		bucket->replicas = open_gap(bucket->replicas, &bucket->count, sizeof(offered), at);
		bucket->replicas[at] = offered;
		bucket->flow += message->kind == MAINTAINER_PUSH;
		maintainer->changed(maintainer, &offered, true);
	} else if (bucket->replicas[at].maintainer != from) {
		/* The object has a new maintainer, and the former one may be about to delete it. */
		if (message->kind == MAINTAINER_PUSH)
			bucket->replicas[at].maintainer = from;
	} else if (message->kind == MAINTAINER_DELETE) {
		close_gap(bucket->replicas, &bucket->count, sizeof(offered), at);
		bucket->flow--;
		maintainer->changed(maintainer, &offered, false);
	} else if (message->kind == MAINTAINER_PING) {
		maintainer->send(maintainer, from,
				 &(struct maintainer_message){.kind = MAINTAINER_PONG, .key = message->key});
	} else if (message->version > bucket->replicas[at].version) {
		bucket->replicas[at] = offered;
		maintainer->changed(maintainer, &offered, true);
	}
}

void maintainer_receive(struct maintainer *maintainer, peer_id from, const struct maintainer_message *message)
{
	struct maintained *object =
		message->kind == MAINTAINER_PONG ? object_of(maintainer, message->key) : NULL;

	if (message->kind == MAINTAINER_PULL)
		receive_pull(maintainer, from, message);
	else if (object)
		add_holder(object, from);
	else if (message->kind != MAINTAINER_PULL && message->kind != MAINTAINER_PONG &&
		 maintainer->is_holder)
		receive_as_holder(maintainer, from, message);
}

struct totals maintainer_own(const struct maintainer *maintainer)
{
	struct totals own = {.peers = {[CLASS_HOLDER] = maintainer->is_holder,
				       [CLASS_MAINTAINER] = maintainer->object_count > 0}};

	for (uint32_t i = 0; i < maintainer->object_count; i++) {
		own.density_sum += maintainer->objects[i].density;
		own.density_most = fmax(own.density_most, maintainer->objects[i].density);
	}
	return own;
}

void maintainer_close(struct maintainer *maintainer)
{
	for (uint32_t i = 0; i < maintainer->object_count; i++)
		free(maintainer->objects[i].holders);
	free(maintainer->objects);
	for (uint32_t i = 0; i < BUCKETS; i++)
		free(maintainer->buckets[i].replicas);
}

void wire_maintainer_message(struct wire *wire, struct maintainer_message *message)
{
	wire_bounded(wire, &message->kind, MAINTAINER_KINDS - 1);
	wire_bounded(wire, &message->buckets, ALL_BUCKETS);
	wire_u32(wire, &message->earlier);
	wire_u32(wire, &message->among);
	wire_u64(wire, &message->key);
	wire_u64(wire, &message->version);
}
