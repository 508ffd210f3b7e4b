/* Tests of partial peers: where copies are, how they are made again, and what readers cost. */
#include "scenario.h"

#include <errno.h>
#include <stdio.h>
#include <sys/stat.h>

static size_t count_copies(struct node *any, const char *path)
{
	size_t copies = 0;

	for (struct node *node = any->cluster->nodes; node < any->cluster->nodes + any->cluster->count;
	     node++)
		copies += node->peer && inode_at(node, path).held && !inode_at(node, path).missing;
	return copies;
}

static void with_no_mirror_a_file_is_on_its_root_and_shadows_alone(void **state)
{
	struct node *a = scenario_begin_as(state, 6, DEFAULT_POLICY, ROLE_PARTIAL);

	make_file(a, "note", "one");
	append_and_sync(a, "note", " two");
	await_replication(a);
	assert_int_equal(count_copies(a, "note"), 3);
	assert_int_equal(status_at(a, "note").replicas, 3);
}

static void copies_that_are_lost_with_a_peer_are_made_again(void **state)
{
	struct node *a = scenario_begin_as(state, 7, DEFAULT_POLICY, ROLE_PARTIAL), *writer = a + 6;

	make_file(writer, "note", "one");
	append_and_sync(writer, "note", " two");
	struct file_status first = status_at(writer, "note");
	struct node *bystander = a;

	while (peers_include(first.shadows, 2, bystander->id))
		bystander++;
	for (struct node **lost = (struct node *[]){writer, cluster_node(a->cluster, first.shadows[0]),
						    cluster_node(a->cluster, first.shadows[1]), NULL};
	     *lost; lost++) {
		node_crash(*lost, true);
		run_for(a, SECONDS(15));
		assert_int_equal(count_copies(bystander, "note"), 3);
	}
	assert_string_equal(fetch_text(bystander, "note"), "one two");
}

static void new_files_go_elsewhere_when_the_writer_runs_out_of_room(void **state)
{
	struct node *a = scenario_begin_as(state, 6, DEFAULT_POLICY, ROLE_PARTIAL);

	make_file(a, "early", "text");
	struct file_status early = status_at(a, "early");

	give_room(a, 20 * MIB);
	for (uint32_t i = 0; i < early.shadow_count; i++)
		give_room(cluster_node(a->cluster, early.shadows[i]), 20 * MIB);
	run_for(a, SECONDS(5));
	make_file(a, "next", "text");
	run_for(a, SECONDS(5));
	make_file(a, "late", "text");
	run_for(a, SECONDS(5));
	struct file_status late = status_at(a, "late");

	assert_int_equal(early.root, a->id);
	assert_int_not_equal(late.root, a->id);
	assert_false(peers_include(early.shadows, early.shadow_count, late.root));
	assert_int_equal(late.shadow_count, 2);
}

static void a_read_fails_at_once_when_the_only_holder_is_known_to_be_away(void **state)
{
	struct node *a = scenario_begin_as(state, 4, (struct policy){0}, ROLE_PARTIAL), *writer = a + 3;

	make_file(writer, "note", "text");
	await_replication(writer);
	node_crash(writer, true);
	run_for(a, SECONDS(5));
	usec asked = a->cluster->clock.now;

	assert_int_equal(try_fetch(a, "note", 0, 1), -EHOSTUNREACH);
	assert_in_range(a->cluster->clock.now - asked, 0, MILLISECONDS(100));
}

static void a_cache_never_evicts_what_the_peer_keeps(void **state)
{
	struct node *a = scenario_begin_as(state, 1, DEFAULT_POLICY, ROLE_PARTIAL);

	stop_cleanly(a);
	a->cluster->cache_size = MIB;
	node_start(a);
	make_file(a, "large", "x");
	fill(a, "large", 0, 4 * MIB);
	run_for(a, SECONDS(5));
	assert_int_equal(inode_at(a, "large").held, 4 * MIB);
}

static void a_mirror_relieves_a_partial_peer_of_being_a_shadow(void **state)
{
	struct node *a = scenario_begin(state, 1, (struct policy){.shadows = 1}),
		    *partial = add_peer(a, ROLE_PARTIAL);

	make_file(a, "note", "text");
	run_for(a, SECONDS(2));
	assert_int_equal(status_at(a, "note").shadows[0], partial->id);
	struct node *mirror = add_peer(a, ROLE_MIRROR);

	run_for(a, SECONDS(5));
	assert_int_equal(status_at(a, "note").shadows[0], mirror->id);
}

static void many_readers_of_one_file_load_each_other(void **state)
{
	enum { READERS = 12, SIZE = 4 * MIB };
	struct node *a = scenario_begin_as(state, READERS + 1, (struct policy){.degree = 2, .shadows = 2},
					   ROLE_PARTIAL);
	struct future futures[READERS];
	uint64_t before[READERS + 1];

	for (size_t i = 0; i <= READERS; i++)
		before[i] = a[i].bytes_sent;
	make_file(a, "new", "x");
	fill(a, "new", 0, SIZE);
	await_replication(a);
	for (size_t i = 0; i < READERS; i++) {
		peer_fetch(a[i + 1].peer, id_of(a, "new"), 0, SIZE, false, future_begin(&futures[i]));
		node_schedule_run(&a[i + 1]);
	}
	for (size_t i = 0; i < READERS; i++)
		assert_int_equal(future_await(&a[i + 1], &futures[i]), 0);
	assert_int_equal(count_copies(a, "new"), READERS + 1);
	for (size_t i = 0; i <= READERS; i++)
		assert_in_range(a[i].bytes_sent - before[i], 0, 3 * SIZE);
}

static void updates_flow_through_a_peer_that_has_evicted_the_file(void **state)
{
	struct node *a = scenario_begin(state, 1, (struct policy){.degree = 1});

	a->cluster->cache_size = MIB;
	struct node *middle = add_peer(a, ROLE_PARTIAL), *leaf = add_peer(a, ROLE_PARTIAL);

	make_file(a, "note", "one");
	make_file(a, "large", "x");
	fill(a, "large", 0, 2 * MIB);
	await_replication(a);
	assert_int_equal(status_at(leaf, "note").parent, middle->id);
	assert_string_equal(fetch_text(leaf, "note"), "one");
	assert_string_equal(read_text(middle, "note"), "one");
	assert_int_equal(try_fetch(middle, "large", 0, 2 * MIB), 0);
	run_for(a, SECONDS(2));
	append(a, "note", " two");
	await_replication(a);
	assert_int_equal(status_at(middle, "note").state, STATE_ABSENT);
	assert_string_equal(read_text(leaf, "note"), "one two");
}

static void a_read_only_member_reads_and_no_root_takes_its_writes(void **state)
{
	struct node *a = scenario_begin(state, 1, DEFAULT_POLICY);

	a->cluster->read_only = true;
	struct node *reader = add_peer(a, ROLE_MIRROR);

	make_file(a, "note", "one");
	await_replication(a);
	assert_string_equal(read_text(reader, "note"), "one");
	assert_int_equal(try_append(reader, "note", " two"), -EROFS);
	/* The reader now acts as a daemon would that had been altered to ignore the restriction. */
	view_member(peer_view(reader->peer), reader->id)->read_only = false;
	assert_int_equal(try_append(reader, "note", " two"), -EROFS);
	assert_string_equal(read_text(a, "note"), "one");
	assert_int_equal(status_at(a, "note").shadow_count, 0);
}

static void a_read_only_child_gives_way_to_a_shadow(void **state)
{
	struct node *a = scenario_begin(state, 1, (struct policy){.degree = 2, .shadows = 2});

	a->cluster->read_only = true;
	add_peer(a, ROLE_MIRROR);
	add_peer(a, ROLE_MIRROR);
	a->cluster->read_only = false;
	add_peer(a, ROLE_MIRROR);
	add_peer(a, ROLE_MIRROR);
	assert_int_equal(status_at(a, "").shadow_count, 2);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		SCENARIO(with_no_mirror_a_file_is_on_its_root_and_shadows_alone),
		SCENARIO(copies_that_are_lost_with_a_peer_are_made_again),
		SCENARIO(new_files_go_elsewhere_when_the_writer_runs_out_of_room),
		SCENARIO(a_read_fails_at_once_when_the_only_holder_is_known_to_be_away),
		SCENARIO(a_cache_never_evicts_what_the_peer_keeps),
		SCENARIO(a_mirror_relieves_a_partial_peer_of_being_a_shadow),
		SCENARIO(many_readers_of_one_file_load_each_other),
		SCENARIO(updates_flow_through_a_peer_that_has_evicted_the_file),
		SCENARIO(a_read_only_member_reads_and_no_root_takes_its_writes),
		SCENARIO(a_read_only_child_gives_way_to_a_shadow),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
