/* Tests of maintainers and holders: the density of replicas, and the removal of junk. */
#include "core/fleet/maintainer.h"
#include "message_queue.h"
#include "sim/random.h"

#include <errno.h>
#include <math.h>
#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

#define SIDE_MAX 200

/* The first `side` peers are holders, and as many after them are maintainers. */
static struct fixture {
	struct maintainer peers[2 * SIDE_MAX + 1];
	uint32_t side;
	uint64_t next_key;
	int64_t held; /* The replicas that exist according to the calls of `changed`. */
	uint32_t pulls;
	bool drawing;
	struct totals totals;
	struct random random;
	struct message_queue queue;
} fixture;

static uint64_t draw_random(struct maintainer *maintainer)
{
	(void)maintainer;
	return random_next(&fixture.random);
}

static peer_id draw(struct maintainer *maintainer, enum peer_class peer_class)
{
	(void)maintainer;
	return fixture.drawing
		       ? (peer_id)random_between(&fixture.random, 1, fixture.side) + peer_class * fixture.side
		       : 0;
}

static void send(struct maintainer *maintainer, peer_id to, const struct maintainer_message *message)
{
	struct wire wire = wire_writer();
	struct maintainer_message copy = *message;

	fixture.pulls += message->kind == MAINTAINER_PULL;
	wire_maintainer_message(&wire, &copy);
	message_queue_send(&fixture.queue, (peer_id)(maintainer - fixture.peers), to, &wire);
}

static void deliver(peer_id from, peer_id to, struct wire *wire)
{
	struct maintainer_message message;

	wire_maintainer_message(wire, &message);
	maintainer_receive(&fixture.peers[to], from, &message);
}

static void changed(struct maintainer *maintainer, const struct held_replica *replica, bool held)
{
	(void)maintainer;
	fixture.held += held ? replica->version == 1 : -1;
}

static void start(peer_id peer)
{
	maintainer_close(&fixture.peers[peer]);
	fixture.peers[peer] = (struct maintainer){.goodness = GOODNESS_DEFAULT,
						  .random = draw_random,
						  .draw = draw,
						  .send = send,
						  .changed = changed};
	maintainer_learn(&fixture.peers[peer], &fixture.totals);
	if (peer <= fixture.side)
		maintainer_join(&fixture.peers[peer]);
}

static void prepare(uint32_t side)
{
	fixture = (struct fixture){.side = side, .drawing = true, .totals.peers = {side, side}};
	STAILQ_INIT(&fixture.queue);
	for (peer_id peer = 1; peer <= 2 * side; peer++)
		start(peer);
}

static int clean_up(void **state)
{
	(void)state;
	for (peer_id peer = 1; peer <= 2 * fixture.side; peer++)
		maintainer_close(&fixture.peers[peer]);
	fixture.side = 0;
	return 0;
}

static void make(peer_id peer, uint32_t count, double density)
{
	while (count-- > 0)
		assert_int_equal(maintainer_publish(&fixture.peers[peer], fixture.next_key++, 1, density), 0);
	message_queue_deliver(&fixture.queue, deliver);
}

static void make_all(uint32_t each, double density)
{
	for (peer_id peer = fixture.side + 1; peer <= 2 * fixture.side; peer++)
		make(peer, each, density);
	fixture.totals.density_sum += fixture.side * each * density;
	fixture.totals.density_most = fmax(fixture.totals.density_most, density);
}

static void change_all(uint64_t version, double density)
{
	for (struct maintainer *peer = fixture.peers; peer <= fixture.peers + 2 * fixture.side; peer++)
		for (uint32_t i = 0; i < peer->object_count; i++)
			assert_int_equal(maintainer_publish(peer, peer->objects[i].key, version, density), 0);
	message_queue_deliver(&fixture.queue, deliver);
}

static void tick(bool learning)
{
	for (peer_id peer = 1; peer <= 2 * fixture.side; peer++) {
		if (learning)
			maintainer_learn(&fixture.peers[peer], &fixture.totals);
		maintainer_tick(&fixture.peers[peer]);
	}
	message_queue_deliver(&fixture.queue, deliver);
}

static void replace_holders(void)
{
	for (peer_id peer = 1; peer <= fixture.side; peer++)
		start(peer);
	message_queue_deliver(&fixture.queue, deliver);
}

/* The density of the live objects with keys from `first` up to `end`, counting only their latest version. */
static double density_of(uint64_t first, uint64_t end)
{
	double replicas = 0, objects = 0;

	for (struct maintainer *peer = fixture.peers; peer <= fixture.peers + 2 * fixture.side; peer++)
		for (const struct maintained *object = peer->objects;
		     peer->object_count && object < peer->objects + peer->object_count; object++) {
			if (object->key < first || object->key >= end)
				continue;
			objects++;
			for (peer_id holder = 1; holder <= fixture.side; holder++) {
				const struct held_replica *replica =
					maintainer_replica(&fixture.peers[holder], object->key);

				replicas += replica && replica->version == object->version;
			}
		}
	return replicas / objects / fixture.side;
}

static double density(void)
{
	return density_of(0, UINT64_MAX);
}

static double load(void)
{
	double replicas = 0;

	for (peer_id peer = 1; peer <= fixture.side; peer++)
		replicas += fixture.peers[peer].buckets[0].count + fixture.peers[peer].buckets[1].count;
	return replicas / fixture.side;
}

static void the_density_can_be_raised_and_lowered_and_updates_go_in_place(void **state)
{
	(void)state;
	prepare(100);
	make_all(2, 0.2);
	assert_float_equal(density(), 0.2, 0.01);
	change_all(1, 0.7);
	assert_float_equal(density(), 0.7, 0.01);
	change_all(1, 0.1);
	assert_float_equal(density(), 0.1, 0.01);
	double before = density();

	change_all(2, 0.1);
	assert_float_equal(density(), before, 1e-9);
	assert_float_equal(fixture.held, load() * fixture.side, 1e-3);
}

static void joiners_pull_each_object_at_its_own_density(void **state)
{
	(void)state;
	prepare(SIDE_MAX);
	make_all(1, 0.05);
	make_all(1, 0.4);
	replace_holders();
	assert_float_equal(density_of(0, SIDE_MAX), 0.05, 0.005);
	assert_float_equal(density_of(SIDE_MAX, UINT64_MAX), 0.4, 0.01);
}

static void the_density_is_right_among_very_few_peers(void **state)
{
	for (uint32_t side = 1; side <= 3; side++) {
		double pulled = 0;

		clean_up(state);
		prepare(side);
		make_all(2000, 0.4);
		assert_float_equal(density(), 0.4, 0.03);
		for (int trial = 0; trial < 100; trial++) {
			replace_holders();
			pulled += density() / 100;
		}
		assert_float_equal(pulled, 0.4, 0.03);
	}
}

static void pushes_and_pulls_wait_for_samples(void **state)
{
	(void)state;
	prepare(100);
	fixture.drawing = false;
	make_all(1, 0.3);
	fixture.drawing = true;
	assert_float_equal(density(), 0, 1e-9);
	tick(false);
	assert_float_equal(density(), 0.3, 0.02);
	fixture.drawing = false;
	replace_holders();
	fixture.drawing = true;
	tick(false);
	assert_float_equal(density(), 0.3, 0.02);
}

static void a_clean_leave_deletes_every_replica(void **state)
{
	(void)state;
	prepare(50);
	make_all(3, 0.3);
	for (peer_id peer = fixture.side + 1; peer <= 2 * fixture.side; peer++)
		maintainer_leave(&fixture.peers[peer]);
	message_queue_deliver(&fixture.queue, deliver);
	assert_true(load() == 0 && fixture.held == 0);
}

static void the_list_of_holders_sheds_only_those_who_have_left(void **state)
{
	(void)state;
	prepare(SIDE_MAX);
	make_all(1, 0.05);
	for (int turn = 0; turn < 30; turn++) {
		replace_holders();
		for (int i = 0; i < 3; i++)
			tick(false);
		assert_true(maintainer_object(&fixture.peers[SIDE_MAX + 1], 0)->holder_count < 45);
	}
	double before = density();

	change_all(2, 0.05);
	assert_float_equal(density(), before, 1e-9);
}

static void junk_stays_within_the_goodness_and_flushing_keeps_the_density(void **state)
{
	double mean_load = 0, mean_density = 0;

	(void)state;
	prepare(100);
	tick(true);
	struct totals empty = fixture.totals;

	make_all(5, 0.2);
	for (peer_id peer = 1; peer <= fixture.side; peer++)
		maintainer_learn(&fixture.peers[peer], &empty);
	tick(true);
	assert_int_equal(fixture.pulls, 0);
	for (uint32_t turn = 0; turn < 400; turn++) {
		peer_id crashed =
			(peer_id)random_between(&fixture.random, fixture.side + 1, 2 * fixture.side);

		start(crashed);
		make(crashed, 5, 0.2);
		tick(true);
		mean_load += turn < 100 ? 0 : load() / 300;
		mean_density += turn % 10 ? 0 : density() / 40;
	}
	assert_float_equal(mean_density, 0.2, 0.005);
	assert_float_equal(mean_load / fixture.totals.density_sum, 1 / GOODNESS_DEFAULT, 0.04);
}

static void the_junk_of_the_last_maintainer_goes_too(void **state)
{
	(void)state;
	prepare(1);
	make_all(1, 1);
	tick(true);
	tick(true);
	assert_float_equal(load(), 1, 1e-9);
	start(2);
	fixture.totals = (struct totals){.peers = {1, 0}};
	tick(true);
	tick(true);
	assert_float_equal(load(), 0, 1e-9);
}

static void only_its_maintainer_changes_a_replica(void **state)
{
	(void)state;
	prepare(1);
	make_all(1, 1);
	maintainer_receive(&fixture.peers[1], 3,
			   &(struct maintainer_message){.kind = MAINTAINER_UPDATE, .version = 9});
	maintainer_receive(&fixture.peers[1], 3, &(struct maintainer_message){.kind = MAINTAINER_DELETE});
	assert_int_equal(maintainer_replica(&fixture.peers[1], 0)->version, 1);
}

static void a_push_passes_a_replica_to_its_new_maintainer(void **state)
{
	struct maintainer_message deletion = {.kind = MAINTAINER_DELETE};

	(void)state;
	prepare(1);
	make_all(1, 1);
	peer_id former = maintainer_replica(&fixture.peers[1], 0)->maintainer;

	maintainer_receive(&fixture.peers[1], 3, &(struct maintainer_message){.kind = MAINTAINER_PUSH});
	maintainer_receive(&fixture.peers[1], former, &deletion);
	assert_non_null(maintainer_replica(&fixture.peers[1], 0));
	maintainer_receive(&fixture.peers[1], 3, &deletion);
	assert_null(maintainer_replica(&fixture.peers[1], 0));
}

static void wrong_densities_and_too_many_objects_are_refused(void **state)
{
	(void)state;
	prepare(1);
	assert_int_equal(maintainer_publish(&fixture.peers[2], 0, 1, NAN), -EINVAL);
	assert_int_equal(maintainer_publish(&fixture.peers[2], 0, 1, 1.5), -EINVAL);
	make(2, MAINTAINED_MAX, 0);
	assert_int_equal(maintainer_publish(&fixture.peers[2], MAINTAINED_MAX, 1, 0), -ENOSPC);
}

#define TEST(name) cmocka_unit_test_teardown(name, clean_up)

int main(void)
{
	const struct CMUnitTest tests[] = {
		TEST(the_density_can_be_raised_and_lowered_and_updates_go_in_place),
		TEST(joiners_pull_each_object_at_its_own_density),
		TEST(pushes_and_pulls_wait_for_samples),
		TEST(a_clean_leave_deletes_every_replica),
		TEST(the_list_of_holders_sheds_only_those_who_have_left),
		TEST(junk_stays_within_the_goodness_and_flushing_keeps_the_density),
		TEST(the_junk_of_the_last_maintainer_goes_too),
		TEST(only_its_maintainer_changes_a_replica),
		TEST(a_push_passes_a_replica_to_its_new_maintainer),
		TEST(wrong_densities_and_too_many_objects_are_refused),
		TEST(the_density_is_right_among_very_few_peers),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
