/* Tests of the Chord ring: joins, lookups, and the keeping of entries through crashes and partitions. */
#include "core/fleet/ring.h"
#include "message_queue.h"
#include "sim/random.h"

#include <setjmp.h>
#include <stdarg.h>
#include <string.h>

#include <cmocka.h>

#define PEERS 256
#define IDS 300
#define SETTLING 40 /* The rounds in which a ring settles. */

/* A peer reaches those on its own side of a partition. The peers on side 0 are dead. */
static struct fixture {
	struct ring rings[PEERS + 1];
	uint32_t sides[PEERS + 1];
	bool silent; /* A sender is not told that the other is out of reach. */
	uint32_t answers, hops, handed, samples[PEERS + 1];
	struct ring_entry answer;
	struct random random;
	struct message_queue queue;
} fixture;

static bool reaches(peer_id from, peer_id to)
{
	return to <= PEERS && fixture.sides[to] == fixture.sides[from];
}

static bool send(struct ring *ring, peer_id to, const struct ring_message *message)
{
	if (!reaches(ring->self, to))
		return fixture.silent;
	struct wire wire = wire_writer();
	struct ring_message copy = *message;

	fixture.hops += message->kind == RING_DELIVER;
	fixture.handed += message->kind == RING_TRANSFER;
	wire_ring_message(&wire, &copy);
	message_queue_send(&fixture.queue, ring->self, to, &wire);
	return true;
}

static void deliver(peer_id from, peer_id to, struct wire *wire)
{
	struct ring_message message = {0};

	wire_ring_message(wire, &message);
	if (fixture.sides[to])
		ring_receive(&fixture.rings[to], from, &message);
}

static void delivered(struct ring *ring, struct slice payload)
{
	uint64_t id = 0;

	if (payload.size == sizeof(id))
		memcpy(&id, payload.data, sizeof(id));
	fixture.answers++;
	fixture.answer = ring_stored(ring, id) ? *ring_stored(ring, id) : (struct ring_entry){0};
}

static void sampled(struct ring *ring, const peer_id *peers, uint32_t count)
{
	(void)ring;
	for (uint32_t i = 0; i < count; i++)
		fixture.samples[LESSER(peers[i], PEERS)]++;
}

static int prepare(void **state)
{
	(void)state;
	fixture = (struct fixture){0};
	STAILQ_INIT(&fixture.queue);
	for (peer_id peer = 1; peer <= PEERS; peer++)
		fixture.rings[peer] = (struct ring){.self = peer,
						    .entries_most = IDS,
						    .send = send,
						    .delivered = delivered,
						    .sampled = sampled};
	return 0;
}

static int clean_up(void **state)
{
	(void)state;
	for (peer_id peer = 1; peer <= PEERS; peer++)
		ring_close(&fixture.rings[peer]);
	return 0;
}

static void run(int rounds)
{
	for (message_queue_deliver(&fixture.queue, deliver); rounds-- > 0;
	     message_queue_deliver(&fixture.queue, deliver))
		for (peer_id peer = 1; peer <= PEERS; peer++)
			if (fixture.sides[peer])
				ring_stabilize(&fixture.rings[peer]);
}

/* Have the missing peers up to `count` join all at once, through peer 1. */
static void grow_to(peer_id count)
{
	for (peer_id peer = 1; peer <= count; peer++)
		if (!fixture.sides[peer]) {
			fixture.sides[peer] = 1;
			ring_join(&fixture.rings[peer], 1);
		}
	run(SETTLING);
}

static peer_id first_from(uint64_t point, uint32_t side)
{
	peer_id first = 0;

	for (peer_id peer = 1; peer <= PEERS; peer++)
		if (fixture.sides[peer] == side &&
		    (!first || ring_point_of_peer(peer) - point < ring_point_of_peer(first) - point))
			first = peer;
	return first;
}

static void assert_whole(void)
{
	for (peer_id peer = 1; peer <= PEERS; peer++) {
		const struct ring *ring = &fixture.rings[peer];
		peer_id next = peer;

		for (uint32_t i = 0; fixture.sides[peer] && i < RING_SUCCESSORS; i++) {
			next = first_from(ring_point_of_peer(next) + 1, fixture.sides[peer]);
			if (next == peer) {
				assert_int_equal(ring->successor_count, i);
				break;
			}
			assert_true(i < ring->successor_count && ring->successors[i] == next);
			assert_int_equal(fixture.rings[ring->successors[0]].predecessor, peer);
		}
	}
}

static void put(uint64_t id, uint32_t epoch, peer_id root)
{
	ring_put(&fixture.rings[1], &(struct ring_entry){.id = id, .epoch = epoch, .root = root});
	run(0);
}

static void put_all(void)
{
	for (uint32_t id = 0; id < IDS; id++)
		put(id, 1, id + 1);
}

static peer_id root_of(uint64_t id)
{
	fixture.answers = 0;
	ring_deliver(&fixture.rings[first_from(random_next(&fixture.random), 1)], ring_point_of_id(id),
		     slice_of(&id, sizeof(id)));
	run(0);
	assert_int_equal(fixture.answers, 1);
	return fixture.answer.root;
}

static void assert_all_kept_twice(void)
{
	for (uint32_t id = 0; id < IDS; id++) {
		peer_id keeper = first_from(ring_point_of_id(id), 1);
		peer_id second = first_from(ring_point_of_peer(keeper) + 1, 1);

		assert_int_equal(root_of(id), id + 1);
		for (peer_id peer = 1; peer <= PEERS; peer++)
			if (fixture.sides[peer])
				assert_int_equal(ring_stored(&fixture.rings[peer], id) != NULL,
						 peer == keeper || peer == second);
	}
}

static void entries_follow_a_ring_that_grows_from_one_peer(void **state)
{
	static const peer_id sizes[] = {1, 2, 3, 4, 17, 18, PEERS};

	(void)state;
	grow_to(1);
	put_all();
	for (size_t i = 0; i < COUNT(sizes); i++) {
		grow_to(sizes[i]);
		assert_whole();
		assert_all_kept_twice();
	}
	fixture.handed = 0;
	run(3);
	assert_int_equal(fixture.handed, 0);
}

static void a_lookup_takes_logarithmically_many_hops(void **state)
{
	(void)state;
	grow_to(PEERS);
	for (uint32_t id = 0; id < IDS; id++)
		assert_int_equal(root_of(id), 0);
	assert_in_range(fixture.hops, IDS, 4 * IDS);
}

static void entries_outlive_peers_that_leave_or_crash_one_by_one(void **state)
{
	(void)state;
	fixture.silent = true;
	grow_to(24);
	put_all();
	for (peer_id peer = 24; peer > 1; peer--) {
		if (peer % 2)
			ring_leave(&fixture.rings[peer]);
		fixture.sides[peer] = 0;
		run(SETTLING);
		assert_whole();
		assert_all_kept_twice();
	}
}

static void the_ring_heals_after_half_crash_in_silence(void **state)
{
	(void)state;
	fixture.silent = true;
	grow_to(PEERS);
	for (peer_id peer = PEERS / 2; peer <= PEERS; peer++)
		fixture.sides[peer] = 0;
	run(2 * SETTLING);
	assert_whole();
	put_all();
	assert_all_kept_twice();
}

static void a_lookup_goes_round_peers_that_are_known_to_be_gone(void **state)
{
	(void)state;
	grow_to(PEERS);
	for (peer_id peer = PEERS / 2; peer <= PEERS; peer++)
		fixture.sides[peer] = 0;
	put_all();
	for (uint32_t id = 0; id < IDS; id++)
		assert_int_equal(root_of(id), id + 1);
}

static void joining_again_unites_the_rings_of_a_partition(void **state)
{
	(void)state;
	grow_to(64);
	for (peer_id peer = 33; peer <= 64; peer++)
		fixture.sides[peer] = 2;
	run(SETTLING);
	assert_whole();
	put_all();
	for (peer_id peer = 33; peer <= 64; peer++)
		fixture.sides[peer] = 1;
	for (peer_id peer = 1; peer <= 64; peer++)
		ring_join(&fixture.rings[peer], (peer_id)random_between(&fixture.random, 1, 64));
	run(SETTLING);
	assert_whole();
	assert_all_kept_twice();
}

static void an_older_epoch_never_replaces_a_newer(void **state)
{
	(void)state;
	grow_to(8);
	put(1, 2, 20);
	put(1, 1, 10);
	assert_int_equal(root_of(1), 20);
	put(1, 2, 21);
	fixture.sides[first_from(ring_point_of_id(1), 1)] = 0;
	run(SETTLING);
	assert_int_equal(root_of(1), 21);
}

static void the_entry_that_is_unchanged_for_longest_makes_room(void **state)
{
	(void)state;
	grow_to(1);
	put_all();
	put(0, 2, 5);
	put(IDS, 1, 6);
	assert_true(root_of(0) == 5 && root_of(1) == 0 && root_of(IDS) == 6);
}

static void samples_are_nearly_uniform(void **state)
{
	(void)state;
	grow_to(PEERS);
	for (int i = 0; i < 10 * PEERS; i++)
		ring_sample(&fixture.rings[1], random_next(&fixture.random));
	run(0);
	for (peer_id peer = 1; peer <= PEERS; peer++)
		assert_in_range(fixture.samples[peer], 10 * RING_SUCCESSORS / 3, 10 * RING_SUCCESSORS * 2);
}

static void the_ring_recovers_from_wrong_messages(void **state)
{
	(void)state;
	grow_to(32);
	for (int trial = 0; trial < 5000; trial++) {
		struct ring_message message = {
			.kind = (uint32_t)random_below(&fixture.random, RING_KINDS),
			.peer = (peer_id)random_below(&fixture.random, 40),
			.id = random_next(&fixture.random),
			.hops = (uint32_t)random_below(&fixture.random, RING_HOPS_MAX + 1),
			.last = random_percent(&fixture.random, 50),
			.successor_count = (uint32_t)random_below(&fixture.random, 20),
			.entry_count = (uint32_t)random_below(&fixture.random, 20)};

		for (size_t i = 0; i < RING_SUCCESSORS; i++)
			message.successors[i] = (peer_id)random_below(&fixture.random, 40);
		ring_receive(&fixture.rings[1 + trial % 32], (peer_id)random_between(&fixture.random, 1, 32),
			     &message);
		run(0);
	}
	for (peer_id peer = 1; peer <= 32; peer++)
		ring_join(&fixture.rings[peer], 1);
	run(SETTLING);
	assert_whole();
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, prepare, clean_up)

int main(void)
{
	const struct CMUnitTest tests[] = {
		TEST(entries_follow_a_ring_that_grows_from_one_peer),
		TEST(a_lookup_takes_logarithmically_many_hops),
		TEST(entries_outlive_peers_that_leave_or_crash_one_by_one),
		TEST(the_ring_heals_after_half_crash_in_silence),
		TEST(a_lookup_goes_round_peers_that_are_known_to_be_gone),
		TEST(joining_again_unites_the_rings_of_a_partition),
		TEST(an_older_epoch_never_replaces_a_newer),
		TEST(the_entry_that_is_unchanged_for_longest_makes_room),
		TEST(samples_are_nearly_uniform),
		TEST(the_ring_recovers_from_wrong_messages),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
