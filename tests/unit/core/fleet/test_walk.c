/* Tests of the search for a copy by random walks. */
#include "core/fleet/walk.h"
#include "message_queue.h"
#include "sim/random.h"

#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

#define PEERS 100
#define ORIGIN 1
#define KEY 7
#define DEADLINE SECONDS(1)

/* The peers stand in a circle, and each has those up to `reach` away for neighbours. */
static struct fixture {
	struct walk walks[PEERS + 1];
	struct local_copy local_copies[PEERS + 1];
	peer_id parents[PEERS + 1], children[PEERS + 1];
	uint32_t passes[PEERS + 1];
	uint32_t reach, sent[WALKER_STATES], endings;
	struct walker result;
	struct random random;
	struct message_queue queue;
} fixture;

static struct local_copy look(struct walk *walk, uint64_t key)
{
	return key == KEY ? fixture.local_copies[walk->self] : (struct local_copy){0};
}

static peer_id neighbour(struct walk *walk, peer_id except)
{
	for (;;) {
		int64_t step = random_between(&fixture.random, -(int64_t)fixture.reach, fixture.reach);
		peer_id other = (peer_id)(walk->self - 1 + PEERS + step) % PEERS + 1;

		if (fixture.reach == 0 || (step && other != except))
			return fixture.reach ? other : 0;
	}
}

static void send(struct walk *walk, peer_id to, const struct walker *walker)
{
	struct wire wire = wire_writer();
	struct walker copy = *walker;

	fixture.sent[walker->state]++;
	wire_walker(&wire, &copy);
	message_queue_send(&fixture.queue, walk->self, to, &wire);
}

static void deliver(peer_id from, peer_id to, struct wire *wire)
{
	struct walker walker;

	wire_walker(wire, &walker);
	if (to >= 1 && to <= PEERS)
		walk_receive(&fixture.walks[to], from, &walker);
}

static void passed(struct walk *walk, const struct walker *walker, peer_id parent, peer_id child)
{
	(void)walker;
	fixture.parents[walk->self] = parent;
	fixture.children[walk->self] = child;
	fixture.passes[walk->self]++;
}

static void ended(struct walk *walk, uint64_t key, const struct walker *walker)
{
	(void)walk;
	(void)key;
	fixture.endings++;
	if (walker)
		fixture.result = *walker;
}

static void prepare(uint32_t reach, uint32_t walkers, uint32_t hops_most, uint32_t check_every)
{
	fixture = (struct fixture){.reach = reach, .random = fixture.random};
	STAILQ_INIT(&fixture.queue);
	for (peer_id peer = 1; peer <= PEERS; peer++)
		fixture.walks[peer] = (struct walk){.self = peer,
						    .walkers = walkers,
						    .hops_most = hops_most,
						    .check_every = check_every,
						    .look = look,
						    .neighbour = neighbour,
						    .send = send,
						    .passed = passed,
						    .ended = ended};
}

static void search(void)
{
	assert_int_equal(walk_start(&fixture.walks[ORIGIN], KEY, DEADLINE), 0);
	message_queue_deliver(&fixture.queue, deliver);
	assert_int_equal(fixture.endings, 1);
}

static void a_find_returns_along_its_path_without_the_loops(void **state)
{
	(void)state;
	for (int trial = 0; trial < 20; trial++) {
		uint32_t links = 0;

		prepare(20, 1, WALK_HOPS_MAX, 4);
		fixture.local_copies[50] = (struct local_copy){.held = true, .distance = 3, .version = 9};
		search();
		assert_true(fixture.result.holder == 50 && fixture.result.version == 9);
		for (peer_id peer = ORIGIN; peer != 50; peer = fixture.parents[peer], links++) {
			assert_int_equal(fixture.passes[peer], 1);
			assert_int_equal(fixture.children[fixture.parents[peer]], peer);
		}
		assert_int_equal(fixture.sent[WALKER_RETURNING], links);
		assert_int_equal(fixture.result.distance, 3 + links);
	}
}

static void checking_stops_the_others_once_one_has_found_a_copy(void **state)
{
	(void)state;
	prepare(1, 2, WALK_HOPS_MAX, 4);
	fixture.local_copies[3].held = true;
	search();
	assert_int_equal(fixture.result.holder, 3);
	assert_int_equal(fixture.sent[WALKER_SEEKING], 2 + 4);
}

static void a_search_for_nothing_ends_at_the_hop_bound(void **state)
{
	(void)state;
	prepare(20, 16, 10, 4);
	search();
	assert_int_equal(fixture.result.holder, 0);
	assert_int_equal(fixture.sent[WALKER_SEEKING], 16 * 10);
}

static void the_longest_walk_fits_in_a_walker(void **state)
{
	(void)state;
	prepare(20, 1, UINT32_MAX, 0);
	search();
	assert_int_equal(fixture.sent[WALKER_SEEKING], WALK_HOPS_MAX);
}

static void the_path_cache_leads_straight_to_a_copy(void **state)
{
	(void)state;
	prepare(1, 1, 3, 0);
	fixture.local_copies[ORIGIN].parent = 30;
	fixture.local_copies[30].parent = 60;
	fixture.local_copies[60].parent = 90;
	fixture.local_copies[90].held = true;
	search();
	assert_int_equal(fixture.result.holder, 90);
}

static void a_cycle_of_stale_hints_traps_no_walker(void **state)
{
	(void)state;
	prepare(20, 1, WALK_HOPS_MAX, 0);
	fixture.local_copies[ORIGIN].parent = 30;
	fixture.local_copies[30].parent = 60;
	fixture.local_copies[60].parent = ORIGIN;
	fixture.local_copies[90].held = true;
	search();
	assert_int_equal(fixture.result.holder, 90);
}

static void a_search_whose_walker_is_lost_ends_at_its_deadline(void **state)
{
	(void)state;
	prepare(1, 1, 10, 0);
	fixture.local_copies[ORIGIN].parent = PEERS + 1;
	assert_int_equal(walk_start(&fixture.walks[ORIGIN], KEY, DEADLINE), 0);
	message_queue_deliver(&fixture.queue, deliver);
	walk_tick(&fixture.walks[ORIGIN], DEADLINE - 1);
	assert_int_equal(fixture.endings, 0);
	walk_tick(&fixture.walks[ORIGIN], DEADLINE);
	assert_int_equal(fixture.endings, 1);
}

static void searches_are_refused_when_they_cannot_run(void **state)
{
	struct walk *walk = &fixture.walks[ORIGIN];

	(void)state;
	prepare(0, 1, 10, 0);
	assert_int_equal(walk_start(walk, 0, DEADLINE), -ENETUNREACH);
	fixture.reach = 1;
	for (uint64_t key = 0; key < WALK_SEARCHES_MAX; key++)
		assert_int_equal(walk_start(walk, key, DEADLINE), 0);
	assert_int_equal(walk_start(walk, 0, DEADLINE), -EALREADY);
	assert_int_equal(walk_start(walk, WALK_SEARCHES_MAX, DEADLINE), -EBUSY);
	message_queue_deliver(&fixture.queue, deliver);
	assert_int_equal(fixture.endings, WALK_SEARCHES_MAX);
}

static void any_walker_from_outside_comes_to_rest(void **state)
{
	(void)state;
	prepare(3, 1, 10, 0);
	fixture.local_copies[2].held = true;
	for (int trial = 0; trial < 3000; trial++) {
		struct walker walker = {.state = (uint32_t)random_below(&fixture.random, WALKER_STATES),
					.key = KEY,
					.hops = (uint32_t)random_below(&fixture.random, 20),
					.hops_most = (uint32_t)random_below(&fixture.random, 20),
					.check_every = (uint32_t)random_below(&fixture.random, 3),
					.length = random_percent(&fixture.random, 50)
							  ? trial % 3
							  : WALK_HOPS_MAX + trial % 3};

		for (size_t i = 0; i < COUNT(walker.path); i++)
			walker.path[i] = (peer_id)random_below(&fixture.random, 4);
		walk_receive(&fixture.walks[1 + trial % 2], 3, &walker);
		message_queue_deliver(&fixture.queue, deliver);
	}
	assert_int_equal(fixture.endings, 0);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_find_returns_along_its_path_without_the_loops),
		cmocka_unit_test(checking_stops_the_others_once_one_has_found_a_copy),
		cmocka_unit_test(a_search_for_nothing_ends_at_the_hop_bound),
		cmocka_unit_test(the_longest_walk_fits_in_a_walker),
		cmocka_unit_test(the_path_cache_leads_straight_to_a_copy),
		cmocka_unit_test(a_cycle_of_stale_hints_traps_no_walker),
		cmocka_unit_test(a_search_whose_walker_is_lost_ends_at_its_deadline),
		cmocka_unit_test(searches_are_refused_when_they_cannot_run),
		cmocka_unit_test(any_walker_from_outside_comes_to_rest),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
