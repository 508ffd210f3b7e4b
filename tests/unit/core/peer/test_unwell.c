/* Tests with one peer that is full, hung, slow or far: guarantees 13 and 14. */
#include "core/model/command.h"
#include "core/peer/peer_state.h"
#include "core/proto/message.h"
#include "scenario.h"

#include <errno.h>

static uint32_t condition_of(const struct node *node)
{
	return view_member(cluster_view(node->cluster), node->id)->condition;
}

static usec time_to_save(struct node *node, const char *path)
{
	usec began = node->cluster->clock.now;

	append_and_sync(node, path, "x");
	return node->cluster->clock.now - began;
}

static void move_away(struct node *node, usec latency)
{
	for (size_t i = 0; i < node->cluster->count; i++)
		network_link(node, &node->cluster->nodes[i])->latency =
			network_link(&node->cluster->nodes[i], node)->latency = latency;
}

/* Three mirrors, of which the last has room for 20 MiB, and a volume of 40. */
static struct node *outgrow_a_mirror(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *c = a + 2;

	give_room(c, 20 * MIB);
	make_file(c, "note", "one");
	run_for(a, SECONDS(1));
	for (int n = 0; n < 10; n++)
		assert_int_equal(try_save(a, numbered(n), 4 * MIB), 0);
	run_for(a, SECONDS(2));
	return a;
}

static void a_full_mirror_gives_up_its_roots_and_still_reads_and_writes(void **state)
{
	struct node *a = outgrow_a_mirror(state), *c = a + 2;

	assert_int_equal(condition_of(c), CONDITION_FULL);
	assert_true(member_at(a, c).full && member_at(a + 1, c).full && member_at(c, c).full);
	assert_false(is_keeper(a, "note", c));
	assert_in_range(time_to_save(a, "note"), 0, MILLISECONDS(100));
	append_and_sync(c, "note", "two");
	assert_string_equal(fetch_text(c, "note"), "onextwo");
	assert_int_equal(try_fetch(c, "f9", 3 * MIB, KIB), 0);
}

static void a_full_mirror_pins_no_space_and_heals_when_files_go(void **state)
{
	struct node *a = outgrow_a_mirror(state), *c = a + 2;

	for (int n = 0; n < 8; n++)
		assert_int_equal(try_unlink(a, numbered(n)), 0);
	run_for(a, SECONDS(30));
	for (struct node *node = a; node <= c; node++)
		assert_in_range(sim_disk_bytes(node->disk), 8 * MIB, 16 * MIB);
	assert_int_equal(condition_of(c), CONDITION_WELL);
	assert_int_equal(status_at(a, "note").root, c->id);
	assert_true(is_keeper(a, "f9", c));
}

static void two_mirrors_refuse_what_one_of_them_cannot_take(void **state)
{
	struct node *a = scenario_begin(state, 2, DEFAULT_POLICY), *b = a + 1;

	give_room(b, 20 * MIB);
	run_for(a, SECONDS(1));
	assert_in_range(status_of_space(a->peer, TOP_DIRECTORY).free, 19 * MIB, 20 * MIB);
	assert_int_equal(try_save(a, "large", 30 * MIB), -ENOSPC);
	assert_int_equal(try_sync(a, "large"), 0);
	assert_true(is_keeper(a, "large", b));
	make_directory(a, "still");
	assert_int_equal(try_unlink(a, "large"), 0);
	run_for(a, SECONDS(15));
	assert_int_equal(try_save(a, "smaller", 15 * MIB), 0);
}

static void a_mirror_catches_up_with_a_volume_that_fits_only_once(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *c = a + 2;

	give_room(c, 60 * MIB);
	assert_int_equal(try_save(a, "large", 50 * MIB), 0);
	stop_cleanly(c);
	fill(a, "large", 0, 50 * MIB);
	run_for(a, SECONDS(10));
	node_start(c);
	run_for(a, SECONDS(30));
	assert_int_equal(inode_at(c, "large").version, inode_at(a, "large").version);
	assert_int_equal(inode_at(c, "large").held, 50 * MIB);
	assert_true(is_keeper(a, "large", c));
}

static void a_hung_disk_is_a_lost_peer(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *b = a + 1;

	make_file(a, "note", "one");
	assert_int_equal(try_sync(a, "note"), 0);
	await_replication(a);
	sim_disk_hang(a->disk, true);
	assert_in_range(time_to_save(b, "note"), 0, SECONDS(7));
	assert_true(member_at(b, a).hung && member_at(a, a).hung);
	assert_in_range(time_to_save(b, "note"), 0, MILLISECONDS(100));
	sim_disk_hang(a->disk, false);
	run_for(a, SECONDS(15));
	assert_false(member_at(b, a).hung);
	assert_int_equal(status_at(b, "note").root, a->id);
	assert_string_equal(read_text(a, "note"), "onexx");
}

static void a_root_that_cannot_store_the_view_of_its_failover_stops_writing(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *b = a + 1;

	make_file(a, "note", "one");
	assert_int_equal(try_sync(a, "note"), 0);

	struct view *view = view_copy(peer_view(a->peer));

	assert_int_equal(command_apply(view, &(struct command){.kind = COMMAND_MEMBER_STATE,
							       .peer = a->id,
							       .session = peer_session(a->peer),
							       .state = MEMBER_DOWN}),
			 1);
	struct buffer *encoded = view_encode(view);
	struct buffer *message =
		message_encode(&(struct message){.kind = MESSAGE_VIEW, .view = buffer_slice(encoded)});

	sim_disk_hang(a->disk, true);
	assert_int_equal(peer_receive(a->peer, b->id, message), 0);
	assert_int_equal(health_at(a).availability, AVAILABILITY_WAITING);
	buffer_unref(message);
	buffer_unref(encoded);
	view_free(view);
}

static void a_disk_that_all_share_may_hang_with_no_failover(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY);
	session_id sessions = cluster_view(a->cluster)->last_session;

	make_file(a, "note", "one");
	for (int round = 0; round < 2; round++) {
		for (struct node *node = a; node < a + 3; node++)
			sim_disk_hang(node->disk, round == 0);
		run_for(a, SECONDS(20));
	}
	append_and_sync(a, "note", "two");
	assert_int_equal(cluster_view(a->cluster)->last_session, sessions);
}

static void a_slow_disk_gives_up_its_place_as_a_shadow_until_it_is_fast(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *c = a + 2;

	make_file(a, "note", "");
	sim_disk_settings(c->disk)->sync_time = SECONDS(6);
	for (int n = 0; n < 10; n++)
		assert_in_range(time_to_save(a, "note"), 0, SECONDS(7));
	assert_false(is_keeper(a, "note", c));
	assert_in_range(time_to_save(a, "note"), 0, MILLISECONDS(100));
	sim_disk_settings(c->disk)->sync_time = MILLISECONDS(2);
	run_for(a, SECONDS(90));
	assert_true(is_keeper(a, "note", c));
}

static void a_slow_root_hands_over_before_its_disk_has_stored_the_view(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *c = a + 2;

	make_file(c, "note", "");
	sim_disk_settings(c->disk)->sync_time = MILLISECONDS(2900);
	for (int n = 0; n < 1000 && condition_of(c) == CONDITION_WELL; n++) {
		append(c, "note", "x");
		run_for(a, MILLISECONDS(100));
	}
	assert_int_equal(condition_of(c), CONDITION_SLOW_DISK);
	sim_disk_hang(c->disk, true);
	assert_in_range(time_to_save(a, "note"), 0, MILLISECONDS(1500));
	assert_false(is_keeper(a, "note", c));
}

static void a_new_root_that_is_found_unwell_passes_the_stream_on_and_loses_nothing(void **state)
{
	struct node *a = scenario_begin(state, 5, DEFAULT_POLICY);

	make_file(a, "note", "one");
	await_replication(a);
	const struct stream_config *config =
		view_stream_config(cluster_view(a->cluster), inode_at(a, "note").stream);
	struct node *next = cluster_node(a->cluster, config->shadows[0]),
		    *other = next == a + 4 ? a + 3 : a + 4;

	next->downlink = KIB;
	fill(a, "note", 3, 32 * KIB);
	run_for(a, SECONDS(1));
	node_crash(a, false);
	assert_in_range(time_to_save(other, "note"), 0, SECONDS(5));
	assert_int_equal(inode_at(other, "note").size, 32 * KIB + 4);
}

/* Swap two directories of different parents, which needs both parents and the rename token. */
static void swap_directories(struct node *node, const char *own, struct future *future)
{
	peer_change(node->peer,
		    &(struct change){.kind = CHANGE_RENAME,
				     .flags = RENAME_SWAP,
				     .file = id_of(node, own),
				     .name = slice_of_text("d"),
				     .from = id_of(node, "shared"),
				     .from_name = slice_of_text("d")},
		    future_begin(future));
	node_schedule_run(node);
}

static void a_rename_does_not_starve_among_others_that_need_its_directories(void **state)
{
	static const char *const directories[] = {"a", "b", "c", "d", "e"};
	static const char *const inner[] = {"a/d", "b/d", "c/d", "d/d", "e/d"};
	struct node *a = scenario_begin(state, COUNT(directories), DEFAULT_POLICY);
	struct future futures[COUNT(directories)];
	unsigned done[COUNT(directories)] = {0};

	make_directory(a, "shared");
	make_directory(a, "shared/d");
	for (size_t i = 0; i < COUNT(directories); i++) {
		make_directory(a + i, directories[i]);
		make_directory(a + i, inner[i]);
		move_away(a + i, MILLISECONDS(40));
	}
	run_for(a, SECONDS(5));
	for (int step = 0; step < 3000; step++, run_for(a, MILLISECONDS(10))) {
		for (size_t i = 0; i < COUNT(directories); i++) {
			if (step > 0 && !futures[i].finished)
				continue;
			done[i] += step > 0 && futures[i].result == 0;
			swap_directories(a + i, directories[i], &futures[i]);
		}
	}
	for (size_t i = 0; i < COUNT(directories); i++)
		assert_int_equal(future_await(a + i, &futures[i]), 0);
	for (size_t i = 0; i < COUNT(directories); i++)
		assert_in_range(done[i], 3, 3000);
}

static void a_slow_mirror_delays_no_small_save_and_takes_no_shadow_away(void **state)
{
	struct node *a = scenario_begin(state, 4, DEFAULT_POLICY), *b = a + 1, *slow = a + 3;

	make_file(a, "busy", "");
	make_file(b, "small", "");
	stop_cleanly(slow);
	slow->downlink = MIB;
	node_start(slow);
	for (int round = 0; round < 100; round++) {
		fill(a, "busy", 0, MIB);
		run_for(a, MILLISECONDS(200));
		assert_in_range(time_to_save(b, "small"), 0, SECONDS(2));
		assert_int_equal(health_at(a).streams_short, 0);
	}
	usec began = a->cluster->clock.now;

	fill(a, "busy", 0, 10 * MIB);
	assert_in_range(a->cluster->clock.now - began, 0, SECONDS(5));
	run_for(a, SECONDS(90));
	assert_int_equal(condition_of(slow), CONDITION_WELL);
	assert_int_equal(inode_at(slow, "busy").held, 10 * MIB);
}

static void the_children_of_a_slow_parent_do_not_count_as_behind(void **state)
{
	struct node *a = scenario_begin(state, 7, (struct policy){.degree = 2, .shadows = 2});

	make_file(a, "busy", "");
	await_replication(a);
	struct node *slow = cluster_node(a->cluster, status_at(a, "busy").children[0]);

	slow->uplink = 512 * KIB;
	for (usec end = a->cluster->clock.now + SECONDS(15); a->cluster->clock.now < end;) {
		fill(a, "busy", 0, MIB / 2);
		run_for(a, MILLISECONDS(100));
		for (struct node *node = a; node < a + 7; node++)
			assert_int_equal(condition_of(node), CONDITION_WELL);
	}
	assert_int_equal(status_at(slow, "busy").child_count, 0);
}

static void a_parent_on_a_narrow_link_is_behind_though_it_delays_half_of_the_peers(void **state)
{
	struct node *a = scenario_begin(state, 4, (struct policy){.degree = 2, .shadows = 2});

	make_file(a, "busy", "");
	await_replication(a);
	struct file_status status = status_at(a, "busy");
	struct node *slow = cluster_node(a->cluster, status.children[0]);

	if (!status_at(slow, "busy").child_count)
		slow = cluster_node(a->cluster, status.children[1]);
	assert_int_not_equal(status_at(slow, "busy").child_count, 0);
	slow->downlink = 4 * KIB;
	for (int n = 0; n < 12 && condition_of(slow) == CONDITION_WELL; n++) {
		fill(a, "busy", 0, 4 * KIB);
		run_for(a, MILLISECONDS(500));
	}
	assert_int_equal(condition_of(slow), CONDITION_BEHIND);
}

static void a_slow_joiner_pins_little_space_and_goes_on_where_it_was(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY);

	for (struct node *node = a; node < a + 3; node++)
		give_room(node, 120 * MIB);
	assert_int_equal(try_save(a, "old", 40 * MIB), 0);
	assert_int_equal(try_save(a, "busy", 4 * MIB), 0);
	run_for(a, SECONDS(10));
	struct node *joiner = cluster_join(a->cluster, a, ROLE_MIRROR);

	joiner->downlink = MIB;
	for (int second = 0; second < 30; second++) {
		fill(a, "busy", 0, 4 * MIB);
		run_for(a, SECONDS(1));
		for (struct node *node = a; node < a + 3; node++)
			assert_in_range(sim_disk_bytes(node->disk), 0, 80 * MIB);
	}
	uint64_t had = inode_at(joiner, "old").held, sent = bytes_sent(a->cluster);

	assert_in_range(had, 5 * MIB, 35 * MIB);
	stop_cleanly(joiner);
	node_start(joiner);
	run_for(a, SECONDS(90));
	assert_int_equal(inode_at(joiner, "old").held, 40 * MIB);
	assert_in_range(bytes_sent(a->cluster) - sent, 0, 52 * MIB - had);
}

static void a_slow_edge_slows_no_writer(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *edge = add_peer(a, ROLE_EDGE);
	struct future future;

	make_directory(a, "pinned");
	assert_int_equal(try_save(a, "pinned/large", 20 * MIB), 0);
	peer_pin(edge->peer, id_of(edge, "pinned"), false, future_begin(&future));
	assert_int_equal(future_await(edge, &future), 0);
	edge->downlink = 512 * KIB;
	usec began = a->cluster->clock.now;

	fill(a, "pinned/large", 0, 20 * MIB);
	assert_in_range(a->cluster->clock.now - began, 0, SECONDS(1));
	run_for(a, SECONDS(90));
	assert_int_equal(inode_at(edge, "pinned/large").version, inode_at(a, "pinned/large").version);
	assert_int_equal(inode_at(edge, "pinned/large").held, 20 * MIB);
}

static void an_edge_reads_what_is_damaged_on_its_host(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *edge = add_peer(a, ROLE_EDGE);

	make_file(a, "note", "one");
	await_replication(a);
	assert_true(
		sim_disk_damage(cluster_node(a->cluster, status_at(edge, "note").parent)->disk, UINT32_MAX));
	assert_string_equal(fetch_text(edge, "note"), "one");
}

static void an_edge_leaves_a_host_that_has_no_room_to_fetch_for_it(void **state)
{
	struct node *a = scenario_begin_as(state, 3, (struct policy){.shadows = 1}, ROLE_PARTIAL);
	struct node *edge = add_peer(a, ROLE_EDGE),
		    *host = cluster_node(a->cluster, status_at(edge, "").parent);

	give_room(host, 0);
	sim_disk_settings(host->disk)->capacity -= sim_disk_interface(host->disk)->margin / 4 * 3;
	run_for(a, SECONDS(3));
	make_file(host == a ? a + 1 : a, "note", "one");
	run_for(a, SECONDS(1));
	assert_string_equal(fetch_text(edge, "note"), "one");
}

static void a_mirror_that_is_often_a_second_late_is_no_shadow_while_another_is_free(void **state)
{
	struct node *a = scenario_begin(state, 4, DEFAULT_POLICY), *slow = a + 1;

	make_file(a, "busy", "");
	slow += !is_keeper(a, "busy", slow);
	slow->downlink = 64 * KIB;
	for (int n = 0; n < 10; n++) {
		fill(a, "busy", 0, 64 * KIB);
		run_for(a, MILLISECONDS(1100));
		assert_int_equal(condition_of(slow), CONDITION_WELL);
	}
	assert_false(is_keeper(a, "busy", slow));
	fill(a, "busy", 0, 64 * KIB);
	assert_in_range(time_to_save(a, "busy"), 0, MILLISECONDS(100));
}

static void a_partial_peer_is_bounded_beside_full_mirrors(void **state)
{
	struct node *a = scenario_begin(state, 5, (struct policy){.degree = 2, .shadows = 2});

	give_room(a + 3, 0);
	give_room(a + 4, 0);
	run_for(a, SECONDS(5));
	for (int n = 0; n < 4; n++)
		assert_int_equal(status_at(add_peer(a, ROLE_PARTIAL), "").state, STATE_CURRENT);
}

static void a_far_mirror_is_a_shadow_only_while_a_near_one_is_away(void **state)
{
	struct node *a = scenario_begin(state, 4, DEFAULT_POLICY), *c = a + 2, *far = a + 3;

	make_file(a, "note", "");
	move_away(far, MILLISECONDS(20));
	run_for(a, SECONDS(3));
	stop_cleanly(c);
	run_for(a, SECONDS(3));
	assert_true(is_keeper(a, "note", far));
	node_start(c);
	run_for(a, SECONDS(30));
	assert_false(is_keeper(a, "note", far));
	assert_in_range(time_to_save(a, "note"), 0, MILLISECONDS(20));
}

static void the_jitter_of_long_paths_does_not_change_the_plan_of_shadows(void **state)
{
	struct node *a = scenario_begin_as(state, 7, (struct policy){.shadows = 1}, ROLE_PARTIAL);
	unsigned changes = 0;

	make_file(a, "note", "");
	for (struct node *node = a; node < a + 7; node++)
		move_away(node, MILLISECONDS(150));
	run_for(a, SECONDS(60));
	const struct stream *stream = streams_get(&a->peer->streams, inode_at(a, "note").stream);
	const struct shadow_list *plan = &stream->root_state->plan;

	for (int crashes = 0; crashes < 2; crashes++) {
		node_crash(cluster_node(a->cluster, plan->peers[0]), true);
		for (usec end = a->cluster->clock.now + SECONDS(20); a->cluster->clock.now < end;) {
			peer_id planned = plan->peers[0];

			run_for(a, TICK);
			changes += planned != plan->peers[0];
		}
	}
	assert_int_equal(changes, 2);
	assert_int_equal(stream->config->shadow_count, 1);
}

static void all_know_of_a_blocked_path_while_it_lasts(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *b = a + 1, *c = a + 2;

	for (int round = 0; round < 2; round++) {
		network_block(b, c, round == 0);
		network_block(c, b, round == 0);
		run_for(a, SECONDS(25));
		for (struct node *node = a; node <= c; node++) {
			assert_int_equal(member_at(node, b).parted_from, round == 0 ? c->id : 0);
			assert_int_equal(member_at(node, a).parted_from, 0);
		}
	}
}

static void all_know_of_content_with_no_good_copy_until_it_is_removed(void **state)
{
	struct node *a = scenario_begin(state, 1, DEFAULT_POLICY), *witness = add_peer(a, ROLE_WITNESS);

	assert_int_equal(try_save(a, "note", KIB), 0);
	assert_true(sim_disk_damage(a->disk, UINT32_MAX));
	struct future future;

	peer_fetch(a->peer, id_of(a, "note"), 0, KIB, true, future_begin(&future));
	assert_int_not_equal(future_await(a, &future), 0);
	run_for(a, SECONDS(2));
	assert_int_equal(member_at(witness, a).lost_files, 1);
	assert_int_equal(try_unlink(a, "note"), 0);
	run_for(a, SECONDS(15));
	assert_int_equal(member_at(witness, a).lost_files, 0);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		SCENARIO(a_full_mirror_gives_up_its_roots_and_still_reads_and_writes),
		SCENARIO(a_full_mirror_pins_no_space_and_heals_when_files_go),
		SCENARIO(two_mirrors_refuse_what_one_of_them_cannot_take),
		SCENARIO(a_mirror_catches_up_with_a_volume_that_fits_only_once),
		SCENARIO(a_hung_disk_is_a_lost_peer),
		SCENARIO(a_root_that_cannot_store_the_view_of_its_failover_stops_writing),
		SCENARIO(a_disk_that_all_share_may_hang_with_no_failover),
		SCENARIO(a_slow_disk_gives_up_its_place_as_a_shadow_until_it_is_fast),
		SCENARIO(a_slow_root_hands_over_before_its_disk_has_stored_the_view),
		SCENARIO(a_new_root_that_is_found_unwell_passes_the_stream_on_and_loses_nothing),
		SCENARIO(a_rename_does_not_starve_among_others_that_need_its_directories),
		SCENARIO(a_slow_mirror_delays_no_small_save_and_takes_no_shadow_away),
		SCENARIO(the_children_of_a_slow_parent_do_not_count_as_behind),
		SCENARIO(a_parent_on_a_narrow_link_is_behind_though_it_delays_half_of_the_peers),
		SCENARIO(a_slow_joiner_pins_little_space_and_goes_on_where_it_was),
		SCENARIO(a_slow_edge_slows_no_writer),
		SCENARIO(an_edge_reads_what_is_damaged_on_its_host),
		SCENARIO(an_edge_leaves_a_host_that_has_no_room_to_fetch_for_it),
		SCENARIO(a_mirror_that_is_often_a_second_late_is_no_shadow_while_another_is_free),
		SCENARIO(a_partial_peer_is_bounded_beside_full_mirrors),
		SCENARIO(a_far_mirror_is_a_shadow_only_while_a_near_one_is_away),
		SCENARIO(the_jitter_of_long_paths_does_not_change_the_plan_of_shadows),
		SCENARIO(all_know_of_a_blocked_path_while_it_lasts),
		SCENARIO(all_know_of_content_with_no_good_copy_until_it_is_removed),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
