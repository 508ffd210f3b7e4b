/* Tests of push/pull gossip, between peers that exchange its bytes directly. */
#include "core/cluster/gossip.h"
#include "sim/random.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>

#include <cmocka.h>

#define PEERS 12
#define KEYS 3
#define ROUNDS_MAX 100

enum { A = 1, B, C };

struct fixture {
	struct gossip peers[PEERS + 1];
	usec now;
};

static void ignore(struct gossip *gossip, peer_id origin)
{
	(void)gossip;
	(void)origin;
}

static void start(struct fixture *fixture, peer_id peer)
{
	fixture->peers[peer] = (struct gossip){.self = peer, .learned = ignore};
	gossip_grow(&fixture->peers[peer], PEERS);
}

static int set_up(void **state)
{
	struct fixture *fixture = *state = allocate(sizeof(*fixture));

	for (peer_id peer = 1; peer <= PEERS; peer++)
		start(fixture, peer);
	return 0;
}

static int tear_down(void **state)
{
	struct fixture *fixture = *state;

	for (peer_id peer = 1; peer <= PEERS; peer++)
		gossip_close(&fixture->peers[peer]);
	free(fixture);
	return 0;
}

static void make_neighbours(struct fixture *fixture, peer_id a, peer_id b)
{
	gossip_set_neighbour(&fixture->peers[a], b, true);
	gossip_set_neighbour(&fixture->peers[b], a, true);
}

static void publish(struct fixture *fixture, peer_id peer, uint32_t era, uint32_t key, const char *text)
{
	gossip_publish(&fixture->peers[peer], era, key, slice_of_text(text), fixture->now);
}

static struct buffer *compose(struct fixture *fixture, peer_id from, peer_id to)
{
	struct wire wire = wire_writer();

	gossip_compose(&fixture->peers[from], to, fixture->now, &wire);
	return wire_finish(&wire);
}

/* Returns how many bytes were sent. */
static size_t send_gossip(struct fixture *fixture, peer_id from, peer_id to, bool arrives)
{
	struct buffer *message = compose(fixture, from, to);
	size_t size = message->size;

	if (arrives)
		assert_true(gossip_receive(&fixture->peers[to], from, buffer_slice(message), fixture->now));
	buffer_unref(message);
	return size;
}

static size_t gossip_round(struct fixture *fixture, struct random *random, unsigned loss_percent)
{
	size_t bytes = 0;

	for (peer_id from = 1; from <= PEERS; from++)
		for (peer_id to = 1; to <= PEERS; to++)
			if (fixture->peers[from].partners[to - 1].neighbour)
				bytes +=
					send_gossip(fixture, from, to, !random_percent(random, loss_percent));
	return bytes;
}

static void settle(struct fixture *fixture)
{
	for (int round = 0; gossip_round(fixture, &(struct random){0}, 0); round++)
		assert_true(round < ROUNDS_MAX);
}

static bool knows(const struct fixture *fixture, peer_id peer, peer_id origin, uint32_t key, const char *text)
{
	const struct gossip_item *item = gossip_find(&fixture->peers[peer], origin, key);

	return item && slice_equal(buffer_slice(item->value), slice_of_text(text));
}

static void an_update_crosses_a_chain_and_then_all_is_quiet(void **state)
{
	struct fixture *fixture = *state;

	for (peer_id peer = 1; peer < PEERS; peer++)
		make_neighbours(fixture, peer, peer + 1);
	publish(fixture, PEERS, 1, 0, "news");
	settle(fixture);
	for (peer_id peer = 1; peer <= PEERS; peer++)
		assert_true(knows(fixture, peer, PEERS, 0, "news"));
}

static void a_push_skips_those_on_its_sender_list(void **state)
{
	struct fixture *fixture = *state;

	make_neighbours(fixture, A, B);
	make_neighbours(fixture, B, C);
	make_neighbours(fixture, C, C + 1);
	make_neighbours(fixture, C + 1, B);
	settle(fixture);
	publish(fixture, A, 1, 0, "news");
	for (peer_id peer = A; peer <= C; peer++)
		send_gossip(fixture, peer, peer + 1, true);
	assert_true(knows(fixture, C + 1, A, 0, "news"));
	assert_int_equal(send_gossip(fixture, C + 1, B, true), 0);
}

static void a_gap_is_filled_by_a_selective_pull(void **state)
{
	struct fixture *fixture = *state;

	make_neighbours(fixture, A, B);
	settle(fixture);
	publish(fixture, A, 1, 0, "lost");
	send_gossip(fixture, A, B, false);
	publish(fixture, A, 1, 1, "next");
	send_gossip(fixture, A, B, true);
	assert_null(gossip_find(&fixture->peers[B], A, 1));
	settle(fixture);
	assert_true(knows(fixture, B, A, 0, "lost"));
	assert_true(knows(fixture, B, A, 1, "next"));
}

static void a_newcomer_pulls_everything(void **state)
{
	struct fixture *fixture = *state;

	make_neighbours(fixture, A, B);
	publish(fixture, A, 1, 0, "early");
	settle(fixture);
	make_neighbours(fixture, B, C);
	settle(fixture);
	assert_true(knows(fixture, C, A, 0, "early"));
}

static void a_new_era_voids_the_items_of_the_old(void **state)
{
	struct fixture *fixture = *state;

	make_neighbours(fixture, A, B);
	publish(fixture, A, 1, 0, "old");
	publish(fixture, A, 1, 1, "old");
	settle(fixture);
	gossip_close(&fixture->peers[A]);
	start(fixture, A);
	make_neighbours(fixture, A, B);
	publish(fixture, A, 2, 1, "new");
	settle(fixture);
	assert_null(gossip_find(&fixture->peers[B], A, 0));
	assert_true(knows(fixture, B, A, 1, "new"));
}

static void news_never_seems_younger_than_it_is(void **state)
{
	struct fixture *fixture = *state;

	make_neighbours(fixture, A, B);
	fixture->now = SECONDS(5);
	publish(fixture, A, 1, 0, "news");
	fixture->now += SECONDS(1);
	settle(fixture);
	assert_in_range(fixture->peers[B].origins[A - 1].published, MILLISECONDS(4900), SECONDS(5));
}

static void after_heavy_loss_one_more_update_brings_all_that_was_missed(void **state)
{
	struct fixture *fixture = *state;
	struct random random = {1};

	for (peer_id peer = 1; peer <= PEERS; peer++) {
		make_neighbours(fixture, peer, peer % PEERS + 1);
		make_neighbours(fixture, peer, (peer + 4) % PEERS + 1);
	}
	for (uint64_t step = 0; step < 300; step++) {
		gossip_publish(&fixture->peers[random_between(&random, 1, PEERS)], 1,
			       (uint32_t)random_below(&random, KEYS), slice_of(&step, sizeof(step)), 0);
		gossip_round(fixture, &random, 60);
	}
	for (peer_id peer = 1; peer <= PEERS; peer++)
		publish(fixture, peer, 1, KEYS, "keepalive");
	settle(fixture);
	for (peer_id origin = 1; origin <= PEERS; origin++)
		for (uint32_t key = 0; key <= KEYS; key++)
			for (peer_id peer = 1; peer <= PEERS; peer++) {
				const struct gossip_item *own =
					gossip_find(&fixture->peers[origin], origin, key);
				const struct gossip_item *heard =
					gossip_find(&fixture->peers[peer], origin, key);

				assert_non_null(heard);
				assert_true(
					slice_equal(buffer_slice(heard->value), buffer_slice(own->value)));
			}
}

static void a_push_that_is_cut_short_is_refused_whole(void **state)
{
	struct fixture *fixture = *state;

	publish(fixture, A, 1, 0, "one");
	publish(fixture, A, 1, 1, "two");
	struct buffer *message = compose(fixture, A, B);

	for (size_t size = 1; size < message->size; size++) {
		assert_false(gossip_receive(&fixture->peers[B], A, slice_of(message->data, size), 0));
		assert_null(gossip_find(&fixture->peers[B], A, 0));
	}
	assert_true(gossip_receive(&fixture->peers[B], A, buffer_slice(message), 0));
	assert_true(knows(fixture, B, A, 0, "one"));
	buffer_unref(message);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, set_up, tear_down)

int main(void)
{
	const struct CMUnitTest tests[] = {
		TEST(an_update_crosses_a_chain_and_then_all_is_quiet),
		TEST(a_push_skips_those_on_its_sender_list),
		TEST(a_gap_is_filled_by_a_selective_pull),
		TEST(a_newcomer_pulls_everything),
		TEST(a_new_era_voids_the_items_of_the_old),
		TEST(news_never_seems_younger_than_it_is),
		TEST(after_heavy_loss_one_more_update_brings_all_that_was_missed),
		TEST(a_push_that_is_cut_short_is_refused_whole),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
