/* Tests of the volume's least number of copies. */
#include "scenario.h"

#include <errno.h>

static int try_min_copies(struct node *node, uint32_t copies)
{
	struct future future;

	peer_set_min_copies(node->peer, copies, future_begin(&future));
	return future_await(node, &future);
}

static struct node *begin_servers(void **state, struct policy policy)
{
	struct node *a = scenario_begin(state, 3, policy);

	assert_int_equal(try_min_copies(a, 2), 0);
	run_for(a, SECONDS(2));
	return a;
}

static void no_fsync_succeeds_on_one_disk(void **state)
{
	struct node *a = scenario_begin(state, 2, DEFAULT_POLICY), *b = a + 1;

	add_peer(a, ROLE_WITNESS);
	assert_int_equal(try_min_copies(a, 3), -EINVAL);
	assert_int_equal(try_min_copies(a, 2), 0);
	make_file(a, "note", "one");
	node_crash(b, true);
	append(a, "note", "two");
	assert_int_equal(try_sync(a, "note"), -EIO);
	assert_int_not_equal(health_at(a).streams_below_min, 0);
	node_start(b);
	assert_int_equal(try_sync(a, "note"), 0);
	assert_string_equal(read_text(b, "note"), "onetwo");
}

static void no_policy_asks_for_fewer(void **state)
{
	struct node *a = begin_servers(state, (struct policy){.shadows = 0});

	make_file(a, "note", "one");
	assert_int_equal(status_at(a, "note").shadow_count, 1);
	assert_int_equal(view_count_voters(peer_view(a->peer)), 3);
	assert_int_equal(try_min_copies(a, 0), 0);
	run_for(a, SECONDS(2));
	assert_int_equal(status_at(a, "note").shadow_count, 0);
}

static void any_two_of_three_write_again_after_stops_in_any_order(void **state)
{
	struct node *a = begin_servers(state, DEFAULT_POLICY);
	uint64_t size = 0;

	make_file(a, "note", "");
	for (int round = 0; round < 18; round++) {
		int first = round % 3, second = (first + 1 + round / 3 % 2) % 3, away = round / 6;
		struct node *writer = a + (away + 1) % 3;

		stop_cleanly(a + first);
		append_and_sync(a + second, "note", "x");
		stop_cleanly(a + second);
		stop_cleanly(a + 3 - first - second);
		node_start(writer);
		node_start(a + (away + 2) % 3);
		assert_int_equal(await_scope(writer, WAIT_SETTLED), 0);
		append_and_sync(writer, "note", "y");
		assert_int_equal(inode_at(writer, "note").size, size += 2);
		node_start(a + away);
		run_for(a, SECONDS(10));
	}
}

/* Such a peer can drop those records only once a later epoch is stable, and that must not wait for it. */
static void a_peer_with_lost_records_becomes_the_second_copy(void **state)
{
	struct node *a = begin_servers(state, DEFAULT_POLICY), *b = a + 1, *c = a + 2;

	make_file(a, "note", "one");
	assert_int_equal(try_sync(a, "note"), 0);
	network_isolate(a, true);
	append(a, "note", " lost");

	sim_disk_flush(a->disk);
	while (status_at(b, "note").root == a->id)
		run_for(b, MILLISECONDS(1));
	struct node *root = cluster_node(a->cluster, status_at(b, "note").root), *other = root == b ? c : b;

	/* The other shadow gets nothing of the new epoch. */
	network_link(root, other)->free_at = a->cluster->clock.now + SECONDS(600);
	append(root, "note", " two");
	node_crash(other, true);
	network_isolate(a, false);
	run_for(a, SECONDS(20));
	append_and_sync(root, "note", " three");
	assert_string_equal(read_text(a, "note"), "one two three");
}

static void the_second_copy_catches_up_with_a_volume_that_fits_only_once(void **state)
{
	struct node *a = scenario_begin(state, 2, DEFAULT_POLICY), *b = a + 1;

	add_peer(a, ROLE_WITNESS);
	assert_int_equal(try_min_copies(a, 2), 0);
	give_room(b, 60 * MIB);
	assert_int_equal(try_save(a, "large", 50 * MIB), 0);
	node_crash(b, true);
	run_for(a, SECONDS(10));
	fill(a, "large", 0, 50 * MIB);
	run_for(a, SECONDS(10));
	node_start(b);
	run_for(a, SECONDS(60));
	assert_int_equal(try_sync(a, "large"), 0);
	assert_int_equal(inode_at(b, "large").version, inode_at(a, "large").version);
	assert_int_equal(inode_at(b, "large").held, 50 * MIB);
}

static void a_removal_that_would_leave_too_few_is_refused(void **state)
{
	struct node *a = begin_servers(state, DEFAULT_POLICY);
	struct future future;

	peer_remove(a->peer, a[2].id, false, future_begin(&future));
	assert_int_equal(future_await(a, &future), 0);
	peer_remove(a->peer, a[1].id, false, future_begin(&future));
	assert_int_equal(future_await(a, &future), -ERANGE);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		SCENARIO(no_fsync_succeeds_on_one_disk),
		SCENARIO(no_policy_asks_for_fewer),
		SCENARIO(any_two_of_three_write_again_after_stops_in_any_order),
		SCENARIO(a_peer_with_lost_records_becomes_the_second_copy),
		SCENARIO(the_second_copy_catches_up_with_a_volume_that_fits_only_once),
		SCENARIO(a_removal_that_would_leave_too_few_is_refused),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
