/* Tests with slow peers and slow links: the window, migration, the automatic degree, and gossip. */
#include "scenario.h"

#define BINARY ((struct policy){.degree = 2, .shadows = 2})
#define PEERS 15

/* Overwrite a file for a while, resting for `rest` after each write. Returns how many there were. */
static unsigned write_for(struct node *node, const char *path, size_t size, usec rest, usec time)
{
	unsigned count = 0;

	for (usec end = node->cluster->clock.now + time; node->cluster->clock.now < end; count++) {
		fill(node, path, 0, size);
		run_for(node, rest);
	}
	return count;
}

static struct node *begin_tree(void **state, struct policy policy, uint64_t uplink)
{
	struct node *nodes = scenario_begin(state, PEERS, policy);

	for (struct node *node = nodes; node < nodes + PEERS; node++)
		node->uplink = uplink;
	make_file(nodes, "log", "");
	await_replication(nodes);
	return nodes;
}

static void move_apart(struct node *nodes, usec latency)
{
	for (size_t i = 0; i < PEERS; i++)
		for (size_t j = 0; j < PEERS; j++)
			network_link(&nodes[i], &nodes[j])->latency = latency;
	run_for(nodes, SECONDS(120)); /* At first a longer round trip is mistaken for a queue. */
}

static struct node *at_depth(struct node *nodes, uint32_t depth)
{
	for (struct node *node = nodes; node < nodes + PEERS; node++)
		if (node->peer && status_at(node, "log").depth == depth)
			return node;
	fail();
	return NULL;
}

/* A slow leaf moves up with its parent when that is promoted. It takes no children there, which costs a
 * level. */
static uint32_t depth_allowed(struct node *nodes)
{
	for (struct node *node = nodes; node < nodes + PEERS; node++)
		if (node->peer && node->uplink < nodes->uplink && status_at(node, "log").depth < 3)
			return 4;
	return 3;
}

static void assert_binary_tree(struct node *nodes, uint32_t replicas)
{
	for (struct node *node = nodes; node < nodes + PEERS; node++) {
		if (!node->peer)
			continue;
		struct file_status status = status_at(node, "log");

		assert_int_not_equal(status.state, STATE_CUT_OFF);
		assert_int_equal(status.replicas, replicas);
		assert_in_range(status.depth, node != nodes, depth_allowed(nodes));
		assert_in_range(status.child_count, 0, 2);
	}
}

static void a_node_that_blocks_the_window_is_moved_down(void **state)
{
	struct node *nodes = begin_tree(state, BINARY, 8 * MIB);

	for (uint32_t depth = 2; depth >= 1; depth--) {
		struct node *slow = at_depth(nodes, depth);

		write_for(nodes, "log", 64 * KIB, MILLISECONDS(1), SECONDS(3));
		unsigned before = write_for(nodes, "log", 64 * KIB, MILLISECONDS(1), SECONDS(3));

		slow->uplink /= 10;
		write_for(nodes, "log", 64 * KIB, MILLISECONDS(1), SECONDS(12));
		assert_in_range(write_for(nodes, "log", 64 * KIB, MILLISECONDS(1), SECONDS(3)),
				before * 8 / 10, 2 * before);
		assert_int_equal(status_at(slow, "log").child_count, 0);
		assert_binary_tree(nodes, PEERS);
	}
	assert_int_equal(status_at(nodes, "log").shadow_count, 2);
}

static void a_faster_node_is_moved_up_before_the_window_fills(void **state)
{
	struct node *nodes = begin_tree(state, BINARY, 8 * MIB), *slow = at_depth(nodes, 2);

	slow->uplink = 400 * KIB;
	assert_int_equal(write_for(nodes, "log", 64 * KIB, MILLISECONDS(500), SECONDS(10)), 20);
	assert_int_equal(status_at(slow, "log").child_count, 0);
	assert_binary_tree(nodes, PEERS);
}

static void a_healthy_tree_stays_still(void **state)
{
	struct node *nodes = begin_tree(state, BINARY, 8 * MIB);
	peer_id parents[PEERS];

	for (size_t i = 0; i < PEERS; i++)
		parents[i] = status_at(nodes + i, "log").parent;
	for (size_t size = 1; size <= MIB; size *= 32) {
		write_for(nodes, "log", size, MILLISECONDS(1), SECONDS(3));
		write_for(nodes, "log", size, MILLISECONDS(700), SECONDS(5));
		for (size_t i = 0; i < PEERS; i++)
			assert_int_equal(status_at(nodes + i, "log").parent, parents[i]);
	}
}

static void a_departing_node_is_replaced_by_its_fastest_child(void **state)
{
	struct node *nodes = begin_tree(state, BINARY, 8 * MIB), *leaver = at_depth(nodes, 2);
	struct file_status place = status_at(leaver, "log");
	struct node *slower = cluster_node(nodes->cluster, place.children[0]);
	struct node *faster = cluster_node(nodes->cluster, place.children[1]);

	for (int round = 0; round < 10; round++) {
		sim_disk_settings(slower->disk)->busy_until = nodes->cluster->clock.now + MILLISECONDS(90);
		write_for(nodes, "log", KIB, MILLISECONDS(10), MILLISECONDS(100));
	}
	stop_cleanly(leaver);
	run_for(nodes, SECONDS(1));
	assert_int_equal(status_at(faster, "log").parent, place.parent);
	assert_int_equal(status_at(slower, "log").parent, faster->id);
	assert_binary_tree(nodes, PEERS - 1);
}

static void the_automatic_window_follows_the_load_within_the_greatest_lag(void **state)
{
	struct node *nodes = begin_tree(state, BINARY, 0), *leaf = at_depth(nodes, 3);

	move_apart(nodes, MILLISECONDS(20));
	write_for(nodes, "log", KIB, MILLISECONDS(1), SECONDS(10));
	assert_int_equal(status_at(leaf, "log").lag_bound, cluster_view(nodes->cluster)->volume.max_lag);
	for (struct node *node = nodes; node < nodes + PEERS; node++)
		node->uplink = 4 * MIB;
	/* A longer queue before a saturated link would only add delay. */
	write_for(nodes, "log", 256 * KIB, MILLISECONDS(1), SECONDS(20));
	assert_in_range(status_at(leaf, "log").window, 1, 6);
}

static void a_burst_after_a_rest_takes_few_round_trips(void **state)
{
	struct node *nodes = begin_tree(state, BINARY, 0);

	move_apart(nodes, MILLISECONDS(20));
	usec start = nodes->cluster->clock.now;

	for (int i = 0; i < 40; i++)
		fill(nodes, "log", 0, 100);
	assert_in_range(nodes->cluster->clock.now - start, 0, 3 * MILLISECONDS(50));
}

static void the_automatic_degree_is_high_for_small_edits_far_apart_and_low_for_bulk(void **state)
{
	struct node *nodes = begin_tree(state, DEFAULT_POLICY, 8 * MIB);

	move_apart(nodes, MILLISECONDS(20));
	write_for(nodes, "log", 100, MILLISECONDS(100), SECONDS(20));
	for (struct node *node = nodes; node < nodes + PEERS; node++)
		assert_in_range(status_at(node, "log").depth, node != nodes, 2);
	write_for(nodes, "log", MIB, MILLISECONDS(1), SECONDS(15));
	for (struct node *node = nodes; node < nodes + PEERS; node++)
		assert_in_range(status_at(node, "log").child_count, 0, 2);
	assert_int_equal(status_at(nodes, "log").shadow_count, 2);
}

static void a_replica_below_a_stuck_parent_knows_its_lag_and_gets_around_it(void **state)
{
	struct node *nodes = begin_tree(state, BINARY, 0), *leaf = at_depth(nodes, 3);
	struct node *stuck = cluster_node(nodes->cluster, status_at(leaf, "log").parent);
	struct node *above = cluster_node(nodes->cluster, status_at(stuck, "log").parent);

	/* Heartbeats still reach the stuck node, and no record does. */
	network_link(above, stuck)->free_at = nodes->cluster->clock.now + SECONDS(60);
	append(nodes, "log", "one ");
	append(nodes, "log", "two");
	run_for(nodes, SECONDS(1));
	assert_int_equal(status_at(leaf, "log").lag, 2);
	assert_int_equal(status_at(leaf, "log").state, STATE_BEHIND);
	run_for(nodes, SECONDS(5));
	assert_string_equal(read_text(leaf, "log"), "one two");
}

static void a_bulk_copy_starves_neither_heartbeats_nor_small_edits(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *b = a + 1;

	make_file(a, "bulk", "");
	make_file(a, "note", "");
	await_replication(a);
	uint64_t epoch = status_at(b, "note").epoch;

	a->uplink = 8 * MIB;
	for (int round = 0; round < 10; round++) {
		write_for(a, "bulk", MIB, MILLISECONDS(1), SECONDS(2));
		usec began = a->cluster->clock.now;

		append(b, "note", "x");
		assert_in_range(a->cluster->clock.now - began, 0, SECONDS(2));
	}
	assert_int_equal(status_at(b, "note").epoch, epoch);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		SCENARIO(a_node_that_blocks_the_window_is_moved_down),
		SCENARIO(a_faster_node_is_moved_up_before_the_window_fills),
		SCENARIO(a_healthy_tree_stays_still),
		SCENARIO(a_departing_node_is_replaced_by_its_fastest_child),
		SCENARIO(the_automatic_window_follows_the_load_within_the_greatest_lag),
		SCENARIO(a_burst_after_a_rest_takes_few_round_trips),
		SCENARIO(the_automatic_degree_is_high_for_small_edits_far_apart_and_low_for_bulk),
		SCENARIO(a_replica_below_a_stuck_parent_knows_its_lag_and_gets_around_it),
		SCENARIO(a_bulk_copy_starves_neither_heartbeats_nor_small_edits),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
