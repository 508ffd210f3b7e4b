/* Tests of the census: the totals that peers learn by gossip, and the samples that they draw. */
#include "core/fleet/census.h"
#include "message_queue.h"
#include "sim/random.h"

#include <math.h>
#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

#define PEERS 100
#define LINKS 3

/* Each peer is linked to the next in a cycle and to two at random, and the low ids get more of the random
 * links. Every tenth peer is a maintainer. */
static struct fixture {
	struct census peers[PEERS + 1];
	struct totals totals[PEERS + 1];
	peer_id neighbours[PEERS + 1][LINKS * PEERS];
	uint32_t degrees[PEERS + 1];
	peer_id alive; /* The peers up to this id are alive. */
	struct random random;
	struct message_queue queue;
} fixture;

static uint64_t draw_random(struct census *census)
{
	(void)census;
	return random_next(&fixture.random);
}

static struct totals own(struct census *census)
{
	double density = census->self % 10 ? 0 : census->self / 1000.0;

	return (struct totals){.peers = {1, density > 0}, .density_sum = density, .density_most = density};
}

static void counted(struct census *census, const struct totals *totals)
{
	fixture.totals[census->self] = *totals;
}

static int prepare(void **state)
{
	(void)state;
	fixture = (struct fixture){.alive = PEERS};
	STAILQ_INIT(&fixture.queue);
	for (peer_id peer = 1; peer <= PEERS; peer++) {
		fixture.peers[peer] =
			(struct census){.self = peer, .random = draw_random, .own = own, .counted = counted};
		for (int link = 0; link < LINKS; link++) {
			peer_id other = link ? (peer_id)random_between(&fixture.random, 1, PEERS / link)
					     : peer % PEERS + 1;

			fixture.neighbours[peer][fixture.degrees[peer]++] = other;
			fixture.neighbours[other][fixture.degrees[other]++] = peer;
		}
	}
	return 0;
}

static void deliver(peer_id from, peer_id to, struct wire *wire)
{
	struct census_message message;

	(void)from;
	wire_census_message(wire, &message);
	census_receive(&fixture.peers[to], &message);
}

static void run(int rounds)
{
	for (; rounds > 0; rounds--, message_queue_deliver(&fixture.queue, deliver))
		for (peer_id peer = 1; peer <= fixture.alive; peer++) {
			struct census_message message;
			struct wire wire = wire_writer();
			peer_id to;

			do
				to = fixture.neighbours[peer]
						       [random_below(&fixture.random, fixture.degrees[peer])];
			while (to > fixture.alive);
			census_round(&fixture.peers[peer], &message);
			wire_census_message(&wire, &message);
			message_queue_send(&fixture.queue, peer, to, &wire);
		}
}

static void assert_counted(double density_sum)
{
	for (peer_id peer = 1; peer <= fixture.alive; peer++) {
		assert_float_equal(fixture.totals[peer].peers[CLASS_HOLDER] / fixture.alive, 1, 0.03);
		assert_float_equal(fixture.totals[peer].peers[CLASS_MAINTAINER] / fixture.alive, 0.1, 0.003);
		assert_float_equal(fixture.totals[peer].density_sum / density_sum, 1, 0.03);
		assert_float_equal(fixture.totals[peer].density_most, fixture.alive / 1000.0, 1e-6);
	}
}

static void every_peer_learns_the_totals_as_peers_come_and_go(void **state)
{
	(void)state;
	fixture.alive = 70;
	run(CENSUS_ROUNDS + 1);
	assert_counted(0.28);
	run(CENSUS_ROUNDS / 2 + 10);
	fixture.alive = PEERS;
	run(3 * CENSUS_ROUNDS / 2);
	assert_counted(0.55);
	fixture.alive = 70;
	run(2 * CENSUS_ROUNDS);
	assert_counted(0.28);
}

static void a_peer_alone_counts_itself(void **state)
{
	(void)state;
	for (int round = 0; round <= CENSUS_ROUNDS; round++)
		census_round(&fixture.peers[1], NULL);
	assert_float_equal(fixture.totals[1].peers[CLASS_HOLDER], 1, 1e-6);
	assert_int_equal(census_sample(&fixture.peers[1], CLASS_HOLDER), 1);
	assert_int_equal(census_sample(&fixture.peers[1], CLASS_MAINTAINER), 0);
}

static void samples_favour_neither_the_near_nor_the_well_linked(void **state)
{
	uint32_t drawn[PEERS + 1] = {0}, total = 0;
	double chi_squared = 0;

	(void)state;
	for (int round = 0; round < 2000; round++) {
		run(1);
		for (peer_id peer; (peer = census_sample(&fixture.peers[PEERS], CLASS_HOLDER)); total++)
			drawn[peer]++;
		assert_int_equal(census_sample(&fixture.peers[PEERS], CLASS_MAINTAINER) % 10, 0);
	}
	assert_true(total > 5 * PEERS);
	for (peer_id peer = 1; peer <= PEERS; peer++)
		chi_squared += pow(drawn[peer] - (double)total / PEERS, 2) * PEERS / total;
	assert_true(chi_squared < 150); /* Uniform draws exceed this once in a thousand times. */
}

static void a_message_that_is_not_a_number_is_ignored(void **state)
{
	(void)state;
	run(5);
	census_receive(&fixture.peers[1], &(struct census_message){.run = 1, .share.density_sum = NAN});
	census_receive(&fixture.peers[1], &(struct census_message){.run = UINT64_MAX});
	run(CENSUS_ROUNDS);
	assert_counted(0.55);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_setup(every_peer_learns_the_totals_as_peers_come_and_go, prepare),
		cmocka_unit_test_setup(a_peer_alone_counts_itself, prepare),
		cmocka_unit_test_setup(samples_favour_neither_the_near_nor_the_well_linked, prepare),
		cmocka_unit_test_setup(a_message_that_is_not_a_number_is_ignored, prepare),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
