#include "core/cluster/gossip.h"
#include "sim/clock.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>

#include <cmocka.h>

#define PEERS 12
#define KEYS 3
#define ROUNDS_MAX 100

enum { A = 1, B, C };

struct crowd {
	struct gossip peers[PEERS + 1];
	usec now;
};

static void ignore(struct gossip *gossip, peer_id origin)
{
	(void)gossip;
	(void)origin;
}

static void start(struct crowd *crowd, peer_id peer)
{
	crowd->peers[peer] = (struct gossip){.self = peer, .learned = ignore};
	gossip_grow(&crowd->peers[peer], PEERS);
}

static int gather(void **state)
{
	struct crowd *crowd = *state = allocate(sizeof(*crowd));

	for (peer_id peer = 1; peer <= PEERS; peer++)
		start(crowd, peer);
	return 0;
}

static int disperse(void **state)
{
	struct crowd *crowd = *state;

	for (peer_id peer = 1; peer <= PEERS; peer++)
		gossip_close(&crowd->peers[peer]);
	free(crowd);
	return 0;
}

static void befriend(struct crowd *crowd, peer_id a, peer_id b)
{
	gossip_set_neighbour(&crowd->peers[a], b, true);
	gossip_set_neighbour(&crowd->peers[b], a, true);
}

static void publish(struct crowd *crowd, peer_id peer, uint32_t era, uint32_t key, const char *text)
{
	gossip_publish(&crowd->peers[peer], era, key, slice_of_text(text), crowd->now);
}

static struct buffer *compose(struct crowd *crowd, peer_id from, peer_id to)
{
	struct wire wire = wire_writer();

	gossip_compose(&crowd->peers[from], to, crowd->now, &wire);
	return wire_finish(&wire);
}

/* Returns how many bytes were said. */
static size_t talk(struct crowd *crowd, peer_id from, peer_id to, bool arrives)
{
	struct buffer *said = compose(crowd, from, to);
	size_t size = said->size;

	if (arrives)
		assert_true(gossip_receive(&crowd->peers[to], from, buffer_slice(said), crowd->now));
	buffer_unref(said);
	return size;
}

static size_t talk_all(struct crowd *crowd, struct random *random, unsigned loss_percent)
{
	size_t said = 0;

	for (peer_id from = 1; from <= PEERS; from++)
		for (peer_id to = 1; to <= PEERS; to++)
			if (crowd->peers[from].listeners[to - 1].neighbour)
				said += talk(crowd, from, to, !random_percent(random, loss_percent));
	return said;
}

static void settle(struct crowd *crowd)
{
	for (int round = 0; talk_all(crowd, &(struct random){0}, 0); round++)
		assert_true(round < ROUNDS_MAX);
}

static bool knows(const struct crowd *crowd, peer_id peer, peer_id origin, uint32_t key, const char *text)
{
	const struct gossip_item *rumour = gossip_find(&crowd->peers[peer], origin, key);

	return rumour && slice_equal(buffer_slice(rumour->value), slice_of_text(text));
}

static void an_update_crosses_a_chain_and_then_all_is_quiet(void **state)
{
	struct crowd *crowd = *state;

	for (peer_id peer = 1; peer < PEERS; peer++)
		befriend(crowd, peer, peer + 1);
	publish(crowd, PEERS, 1, 0, "news");
	settle(crowd);
	for (peer_id peer = 1; peer <= PEERS; peer++)
		assert_true(knows(crowd, peer, PEERS, 0, "news"));
}

static void a_push_skips_those_on_its_sender_list(void **state)
{
	struct crowd *crowd = *state;

	befriend(crowd, A, B);
	befriend(crowd, B, C);
	befriend(crowd, C, C + 1);
	befriend(crowd, C + 1, B);
	settle(crowd);
	publish(crowd, A, 1, 0, "news");
	for (peer_id peer = A; peer <= C; peer++)
		talk(crowd, peer, peer + 1, true);
	assert_true(knows(crowd, C + 1, A, 0, "news"));
	assert_int_equal(talk(crowd, C + 1, B, true), 0);
}

static void a_gap_is_filled_by_a_selective_pull(void **state)
{
	struct crowd *crowd = *state;

	befriend(crowd, A, B);
	settle(crowd);
	publish(crowd, A, 1, 0, "lost");
	talk(crowd, A, B, false);
	publish(crowd, A, 1, 1, "next");
	talk(crowd, A, B, true);
	assert_null(gossip_find(&crowd->peers[B], A, 1));
	settle(crowd);
	assert_true(knows(crowd, B, A, 0, "lost"));
	assert_true(knows(crowd, B, A, 1, "next"));
}

static void a_newcomer_pulls_everything(void **state)
{
	struct crowd *crowd = *state;

	befriend(crowd, A, B);
	publish(crowd, A, 1, 0, "early");
	settle(crowd);
	befriend(crowd, B, C);
	settle(crowd);
	assert_true(knows(crowd, C, A, 0, "early"));
}

static void a_new_era_voids_the_items_of_the_old(void **state)
{
	struct crowd *crowd = *state;

	befriend(crowd, A, B);
	publish(crowd, A, 1, 0, "old");
	publish(crowd, A, 1, 1, "old");
	settle(crowd);
	gossip_close(&crowd->peers[A]);
	start(crowd, A);
	befriend(crowd, A, B);
	publish(crowd, A, 2, 1, "new");
	settle(crowd);
	assert_null(gossip_find(&crowd->peers[B], A, 0));
	assert_true(knows(crowd, B, A, 1, "new"));
}

static void news_never_seems_younger_than_it_is(void **state)
{
	struct crowd *crowd = *state;

	befriend(crowd, A, B);
	crowd->now = SECONDS(5);
	publish(crowd, A, 1, 0, "news");
	crowd->now += SECONDS(1);
	settle(crowd);
	assert_in_range(crowd->peers[B].origins[A - 1].published, MILLISECONDS(4900), SECONDS(5));
}

static void after_heavy_loss_one_more_update_brings_all_that_was_missed(void **state)
{
	struct crowd *crowd = *state;
	struct random random = {1};

	for (peer_id peer = 1; peer <= PEERS; peer++) {
		befriend(crowd, peer, peer % PEERS + 1);
		befriend(crowd, peer, (peer + 4) % PEERS + 1);
	}
	for (uint64_t step = 0; step < 300; step++) {
		gossip_publish(&crowd->peers[random_between(&random, 1, PEERS)], 1,
			       (uint32_t)random_below(&random, KEYS), slice_of(&step, sizeof(step)), 0);
		talk_all(crowd, &random, 60);
	}
	for (peer_id peer = 1; peer <= PEERS; peer++)
		publish(crowd, peer, 1, KEYS, "pulse");
	settle(crowd);
	for (peer_id origin = 1; origin <= PEERS; origin++)
		for (uint32_t key = 0; key <= KEYS; key++)
			for (peer_id peer = 1; peer <= PEERS; peer++) {
				const struct gossip_item *own =
					gossip_find(&crowd->peers[origin], origin, key);
				const struct gossip_item *heard =
					gossip_find(&crowd->peers[peer], origin, key);

				assert_non_null(heard);
				assert_true(
					slice_equal(buffer_slice(heard->value), buffer_slice(own->value)));
			}
}

static void a_push_that_is_cut_short_is_refused_whole(void **state)
{
	struct crowd *crowd = *state;

	publish(crowd, A, 1, 0, "one");
	publish(crowd, A, 1, 1, "two");
	struct buffer *said = compose(crowd, A, B);

	for (size_t size = 1; size < said->size; size++) {
		assert_false(gossip_receive(&crowd->peers[B], A, slice_of(said->data, size), 0));
		assert_null(gossip_find(&crowd->peers[B], A, 0));
	}
	assert_true(gossip_receive(&crowd->peers[B], A, buffer_slice(said), 0));
	assert_true(knows(crowd, B, A, 0, "one"));
	buffer_unref(said);
}

#define TEST(name) cmocka_unit_test_setup_teardown(name, gather, disperse)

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
