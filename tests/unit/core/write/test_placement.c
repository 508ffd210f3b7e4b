/* Tests of where partial peers keep files: filling, rebalancing, draining, and the retirement of streams. */
#include "core/peer/peer_state.h"
#include "scenario.h"

#include <errno.h>

#define TWO_COPIES ((struct policy){.shadows = 1})
#define ONE_COPY ((struct policy){.shadows = 0})
#define FILE_BYTES (2 * MIB)

static struct node *begin_partials(void **state, size_t peers, struct policy policy, uint64_t room)
{
	struct node *nodes = scenario_begin_as(state, peers, policy, ROLE_PARTIAL);

	for (size_t i = 0; i < peers; i++)
		give_room(nodes + i, room);
	run_for(nodes, SECONDS(1));
	return nodes;
}

/* Returns the number of the first file that did not fit. */
static int save_until_full(struct node *node, int number)
{
	int error;

	while (!(error = try_save(node, numbered(number), FILE_BYTES)))
		number++;
	assert_int_equal(error, -ENOSPC);
	return number;
}

static uint32_t count_copies(struct node *any, const char *path)
{
	uint32_t count = 0;

	for (struct node *node = any->cluster->nodes; node < any->cluster->nodes + any->cluster->count;
	     node++)
		count += node->peer && is_keeper(any, path, node) && inode_at(node, path).missing == 0;
	return count;
}

static int try_remove(struct node *asker, struct node *other)
{
	struct future future;

	peer_remove(asker->peer, other->id, false, future_begin(&future));
	return future_await(asker, &future);
}

static uint32_t count_live_streams(struct node *node)
{
	return health_at(node).streams;
}

static void partial_peers_fill_evenly_and_a_new_one_brings_room(void **state)
{
	struct node *a = begin_partials(state, 3, TWO_COPIES, 60 * MIB);

	assert_in_range(status_of_space(a->peer, TOP_DIRECTORY).free, 85 * MIB, 90 * MIB);
	int count = save_until_full(a, 0);

	assert_in_range(count * FILE_BYTES, 80 * MIB, 90 * MIB);
	assert_in_range(status_of_space(a->peer, TOP_DIRECTORY).bytes, count * FILE_BYTES,
			(count + 1) * FILE_BYTES);
	make_directory(a, "still");
	struct node *newcomer = cluster_admit(a->cluster, a, ROLE_PARTIAL);
	bool shown = false;

	give_room(newcomer, 60 * MIB);
	node_start(newcomer);
	for (int tick = 0; tick < 300; tick++) {
		run_for(a, MILLISECONDS(100));
		shown |= health_at(a + 1).to_rebalance > 0;
	}
	assert_true(shown);
	assert_int_equal(health_at(a + 1).to_rebalance, 0);
	for (int n = 0; n < count; n++)
		assert_int_equal(count_copies(a, numbered(n)), 2);
	assert_in_range((save_until_full(a, count + 1) - 1) * FILE_BYTES, 105 * MIB, 120 * MIB);
}

static void one_small_partial_peer_does_not_bound_the_volume(void **state)
{
	struct node *a = begin_partials(state, 3, DEFAULT_POLICY, 200 * MIB), *small = a + 2;

	give_room(small, 10 * MIB);
	make_file(small, "note", "one");
	for (int n = 0; n < 15; n++)
		assert_int_equal(try_save(a, numbered(n), FILE_BYTES), 0);
	append_and_sync(a, "note", "two");
	append_and_sync(small, "note", "three");
	run_for(a, SECONDS(30));
	uint64_t sent = bytes_sent(a->cluster);

	run_for(a, SECONDS(30));
	assert_in_range(bytes_sent(a->cluster) - sent, 0, MIB);
	for (int n = 0; n < 15; n++)
		assert_in_range(count_copies(a, numbered(n)), 2, 3);
}

static void a_partial_peer_whose_disk_others_fill_gives_up_its_roots(void **state)
{
	struct node *a = begin_partials(state, 4, TWO_COPIES, 200 * MIB), *d = a + 3;

	make_file(d, "empty", "");
	assert_int_equal(try_save(d, "large", 8 * MIB), 0);
	sim_disk_settings(d->disk)->capacity = sim_disk_bytes(d->disk) + SIM_MARGIN_MIN / 2;
	run_for(a, SECONDS(1));
	append_and_sync(a, "empty", "x");
	append_and_sync(a, "large", "x");
	run_for(a, SECONDS(20));
	assert_false(is_keeper(a, "large", d));
	assert_int_equal(count_copies(a, "large"), 2);
}

static void a_file_is_copied_before_its_keepers_change(void **state)
{
	struct node *a = begin_partials(state, 3, ONE_COPY, 200 * MIB), *b = a + 1;

	assert_int_equal(try_save(a, "only", 20 * MIB), 0);
	b->downlink = 2 * MIB;
	assert_int_equal(try_policy(a, "only", POLICY_PREFIX "root", "p2"), 0);
	for (int tick = 0; status_at(a, "only").root != b->id; tick++) {
		assert_in_range(tick, 0, 3000);
		run_for(a, MILLISECONDS(10));
	}
	node_crash(a, true);
	assert_int_equal(inode_at(b, "only").held, 20 * MIB);
}

static void a_file_with_a_lost_part_moves_with_all_the_rest(void **state)
{
	struct node *a = begin_partials(state, 3, ONE_COPY, 200 * MIB), *b = a + 1;

	assert_int_equal(try_save(a, "only", 20 * MIB), 0);
	assert_true(sim_disk_damage(a->disk, UINT32_MAX / 2));
	assert_int_equal(try_policy(a, "only", POLICY_PREFIX "root", "p2"), 0);
	run_for(a, SECONDS(10));
	assert_int_equal(status_at(a, "only").root, b->id);
	assert_in_range(inode_at(b, "only").held, 19 * MIB, 20 * MIB - 1);
}

static void removing_a_live_peer_drains_it(void **state)
{
	struct node *a = begin_partials(state, 3, ONE_COPY, 40 * MIB), *b = a + 1, *c = a + 2;

	for (int n = 0; n < 8; n++)
		assert_int_equal(try_save(b, numbered(n), FILE_BYTES), 0);
	/* Neither has room for all of it. */
	give_room(a, 12 * MIB);
	give_room(c, 12 * MIB);
	run_for(a, SECONDS(1));
	assert_int_equal(try_remove(a, b), 0);
	node_crash(b, true);
	for (int n = 0; n < 8; n++)
		assert_int_equal(count_copies(a, numbered(n)), 1);
}

static void a_drain_with_no_room_is_called_off(void **state)
{
	struct node *a = begin_partials(state, 3, ONE_COPY, 40 * MIB), *b = a + 1;

	assert_int_equal(try_save(b, "only", 12 * MIB), 0);
	give_room(a, 4 * MIB);
	give_room(a + 2, 4 * MIB);
	run_for(a, SECONDS(1));
	assert_int_equal(try_remove(a, b), -ENOSPC);
	assert_false(view_member(peer_view(a->peer), b->id)->draining);
	assert_int_equal(count_copies(a, "only"), 1);
	append_and_sync(a, "only", "x");
}

static void a_drain_with_no_room_is_called_off_with_no_caller(void **state)
{
	struct node *a = begin_partials(state, 3, ONE_COPY, 40 * MIB), *b = a + 1;
	struct future future;

	assert_int_equal(try_save(b, "only", 12 * MIB), 0);
	give_room(a, 4 * MIB);
	give_room(a + 2, 4 * MIB);
	run_for(a, SECONDS(1));
	peer_remove(a->peer, b->id, false, future_begin(&future));
	run_for(a, SECONDS(2));
	peer_cancel(a->peer, &future.call);
	assert_true(view_member(peer_view(a->peer), b->id)->draining);
	run_for(a, SECONDS(30));
	assert_false(view_member(peer_view(a->peer), b->id)->draining);
	assert_int_equal(count_copies(a, "only"), 1);
}

static struct node *begin_slow_drain(void **state, struct future *future)
{
	struct node *a = begin_partials(state, 3, ONE_COPY, 200 * MIB), *b = a + 1;

	assert_int_equal(try_save(b, "only", 20 * MIB), 0);
	b->uplink = 2 * MIB;
	peer_remove(a->peer, b->id, false, future_begin(future));
	run_for(a, SECONDS(2));
	node_crash(b, true);
	return a;
}

static void a_drain_outlasts_a_restart_of_its_peer(void **state)
{
	struct future future;
	struct node *a = begin_slow_drain(state, &future), *b = a + 1;

	run_for(a, SECONDS(8));
	node_start(b);
	assert_int_equal(future_await(a, &future), 0);
	node_crash(b, true);
	assert_int_equal(count_copies(a, "only"), 1);
}

static void a_drain_is_called_off_if_its_peer_stays_away(void **state)
{
	struct future future;
	struct node *a = begin_slow_drain(state, &future), *b = a + 1;

	assert_int_equal(future_await(a, &future), -EBUSY);
	assert_false(view_member(peer_view(a->peer), b->id)->draining);
}

/* A mirror that has been away learns of the file by a catch-up, which brings only a part of the content. */
static void a_drain_waits_for_a_mirror_that_has_just_returned(void **state)
{
	struct node *a = begin_partials(state, 2, ONE_COPY, 200 * MIB), *b = a + 1,
		    *mirror = add_peer(a, ROLE_MIRROR);

	make_file(mirror, "own", "x");
	await_replication(a);
	node_crash(mirror, true);
	assert_int_equal(try_save(b, "only", 60 * MIB), 0);
	give_room(a, 4 * MIB);
	run_for(a, SECONDS(20));
	mirror->downlink = 8 * MIB;
	node_start(mirror);
	assert_int_equal(try_remove(a, b), 0);
	node_crash(b, true);
	assert_int_equal(inode_at(mirror, "only").held, 60 * MIB);
}

static void small_writes_do_not_draw_a_large_file_to_a_partial_peer(void **state)
{
	struct node *a = scenario_begin(state, 2, TWO_COPIES), *small = add_peer(a, ROLE_PARTIAL);

	give_room(small, 30 * MIB);
	assert_int_equal(try_save(a, "large", 24 * MIB), 0);
	make_file(a, "log", "");
	await_replication(a);
	for (int n = 0; n < 200; n++) {
		append(small, "large", "x");
		append(small, "log", "x");
	}
	run_for(a, SECONDS(5));
	assert_int_equal(status_at(a, "log").root, small->id);
	assert_int_equal(status_at(a, "large").root, a->id);
	assert_in_range(sim_disk_bytes(small->disk), 0, MIB);
}

static void fallocate_refuses_what_cannot_fit(void **state)
{
	struct node *a = begin_partials(state, 3, TWO_COPIES, 60 * MIB);

	make_file(a, "image", "");
	struct change change = {.kind = CHANGE_ALLOCATE, .file = id_of(a, "image"), .length = 70 * MIB};

	assert_int_equal(try_change(a, change), -ENOSPC);
	assert_int_equal(inode_at(a, "image").size, 0);
	change.length = 50 * MIB;
	assert_int_equal(try_change(a, change), 0);
}

static void a_lost_peer_whose_files_were_all_removed_is_not_missed(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *lost = add_peer(a, ROLE_MIRROR);

	make_directory(a, "scratch");
	assert_int_equal(try_policy(a, "scratch", POLICY_PREFIX "shadows", "0"), 0);
	await_replication(a);
	make_file(lost, "scratch/file", "x");
	assert_int_equal(try_unlink(lost, "scratch/file"), 0);
	await_replication(a);
	node_crash(lost, true);
	run_for(a, SECONDS(30));
	assert_int_equal(health_at(a).availability, AVAILABILITY_WRITABLE);
	assert_int_equal(try_remove(a, lost), 0);
}

static void empty_streams_are_retired_and_start_again(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *edge = add_peer(a, ROLE_EDGE);
	uint32_t before = count_live_streams(a);

	for (int round = 0; round < 2; round++) {
		for (int n = 1; n <= 30; n++) {
			make_file(a, numbered(n), "x");
			assert_int_equal(try_policy(a, numbered(n), POLICY_PREFIX "window", numbered(n) + 1),
					 0);
		}
		run_for(a, SECONDS(15));
		assert_int_equal(count_live_streams(a), before + 30);
		append_and_sync(edge, "f30", "y");
		assert_string_equal(fetch_text(a + 1, "f30"), "xy");
		for (int n = 1; n <= 30; n++)
			assert_int_equal(try_unlink(a, numbered(n)), 0);
		run_for(a, SECONDS(40));
		assert_int_equal(count_live_streams(a), before);
	}
	assert_int_equal(peer_view(a->peer)->stream_count, before + 30);
	assert_int_equal(await_scope(add_peer(a, ROLE_MIRROR), WAIT_EVERYWHERE), 0);
}

static void a_file_follows_its_policy_though_its_root_has_not_listed_it(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY);
	struct key key;

	make_file(a, "note", "text");
	key_start(&key, TAG_MISPLACED, id_of(a, "note"));
	a->peer->sweep.due = NEVER;
	assert_int_equal(try_policy(a, "note", POLICY_PREFIX "root", "p2"), 0);
	cells_remove(&peer_replica(a->peer)->cells, &key);
	a->peer->sweep.due = 0;
	run_for(a, SECONDS(20));
	assert_int_equal(status_at(a, "note").root, a->id);
	run_for(a, SECONDS(20));
	assert_int_equal(status_at(a, "note").root, a[1].id);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		SCENARIO(a_file_follows_its_policy_though_its_root_has_not_listed_it),
		SCENARIO(partial_peers_fill_evenly_and_a_new_one_brings_room),
		SCENARIO(one_small_partial_peer_does_not_bound_the_volume),
		SCENARIO(a_partial_peer_whose_disk_others_fill_gives_up_its_roots),
		SCENARIO(a_file_is_copied_before_its_keepers_change),
		SCENARIO(a_file_with_a_lost_part_moves_with_all_the_rest),
		SCENARIO(removing_a_live_peer_drains_it),
		SCENARIO(a_drain_with_no_room_is_called_off),
		SCENARIO(a_drain_with_no_room_is_called_off_with_no_caller),
		SCENARIO(a_drain_outlasts_a_restart_of_its_peer),
		SCENARIO(a_drain_is_called_off_if_its_peer_stays_away),
		SCENARIO(a_drain_waits_for_a_mirror_that_has_just_returned),
		SCENARIO(small_writes_do_not_draw_a_large_file_to_a_partial_peer),
		SCENARIO(fallocate_refuses_what_cannot_fit),
		SCENARIO(a_lost_peer_whose_files_were_all_removed_is_not_missed),
		SCENARIO(empty_streams_are_retired_and_start_again),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
