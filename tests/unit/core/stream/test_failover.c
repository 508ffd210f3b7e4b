/* Tests of failover: what survives when roots crash, are cut off, stop or are restored from a backup. */
#include "scenario.h"

#include <errno.h>
#include <stdio.h>
#include <sys/stat.h>

static usec now(const struct node *node)
{
	return node->cluster->clock.now;
}

static void a_shadow_takes_over_with_every_synced_write(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *b = a + 1, *c = a + 2;

	make_file(a, "note", "");
	await_replication(a);
	append_and_sync(b, "note", "kept");
	uint64_t epoch = status_at(c, "note").epoch;
	usec start = now(a);

	node_crash(a, true);
	append_and_sync(c, "note", " and more");
	assert_in_range(now(a) - start, 0, SECONDS(2));
	assert_string_equal(read_text(c, "note"), "kept and more");
	assert_int_not_equal(status_at(c, "note").root, a->id);
	assert_true(status_at(c, "note").epoch > epoch);
}

static uint64_t cost_of_takeover(void **state, int files)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *b = a + 1;
	char name[16];

	for (int i = 0; i < files; i++) {
		(void)snprintf(name, sizeof(name), "f%d", i);
		make_file(a, name, "x");
	}
	run_for(a, SECONDS(10));
	uint64_t before = bytes_sent(a->cluster);

	node_crash(a, true);
	append_and_sync(b, "f0", "y");
	return bytes_sent(a->cluster) - before;
}

static void a_takeover_costs_no_more_with_many_files(void **state)
{
	uint64_t few = cost_of_takeover(state, 3);

	scenario_end(state);
	assert_in_range(cost_of_takeover(state, 3000), 1, few + few / 4);
}

static void a_returning_root_saves_what_the_volume_lost(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *b = a + 1;

	make_directory(a, "papers");
	make_file(a, "papers/draft", "");
	append_and_sync(a, "papers/draft", "one");
	network_isolate(a, true);
	append(a, "papers/draft", " lost");
	assert_int_equal(try_sync(a, "papers/draft"), -EIO);
	assert_int_equal(try_append(a, "papers/draft", " refused"), -EROFS);
	append_and_sync(b, "papers/draft", " two");
	network_isolate(a, false);
	assert_int_equal(await_scope(a, WAIT_SETTLED), 0);
	assert_string_equal(read_text(a, "papers/draft"), "one two");
	assert_int_equal(peer_losses(a->peer), 1);
	assert_int_equal(a->rescued_count, 1);
	assert_string_equal(a->rescued[0].path, "papers/draft");
	assert_true(slice_equal(buffer_slice(a->rescued[0].content), slice_of_text("one lost")));
}

/* In a volume with no shadows, b writes "note" and a sees that. Then b loses power and goes on without a. */
static void lose_a_write_that_only_another_root_saw(struct node *a, struct node *b, struct node *c)
{
	append(b, "note", " lost");
	run_for(a, MILLISECONDS(10));
	network_isolate(a, true);
	sim_disk_settings(b->disk)->loses_all_unsynced = true;
	node_crash(b, true);
	sim_disk_settings(b->disk)->sync_time = MILLISECONDS(2);
	network_block(b, c, false);
	network_block(c, b, false);
	node_start(b);
	run_for(a, SECONDS(10));
	network_heal(a->cluster);
	assert_int_equal(await_scope(a, WAIT_SETTLED), 0);
	await_replication(a);
	assert_int_equal(a->rescued_count, 1);
}

static void a_lost_write_is_undone_in_a_file_that_was_just_handed_over(void **state)
{
	struct node *a = scenario_begin(state, 3, (struct policy){.shadows = 0}), *b = a + 1, *c = a + 2;

	network_isolate(c, true);
	make_file(a, "note", "one");
	assert_int_equal(try_policy(a, "note", POLICY_PREFIX "root", b->profile.name), 0);
	run_for(a, SECONDS(3));
	assert_int_equal(status_at(b, "note").root, b->id);
	lose_a_write_that_only_another_root_saw(a, b, c);
	for (struct node *node = a; node <= c; node++)
		assert_string_equal(read_text(node, "note"), "one");
}

static void a_lost_write_is_undone_in_a_file_that_its_root_has_forgotten(void **state)
{
	struct node *a = scenario_begin(state, 3, (struct policy){.shadows = 0}), *b = a + 1, *c = a + 2;

	network_isolate(c, true);
	sim_disk_settings(b->disk)->sync_time = SECONDS(100);
	assert_int_equal(try_make(b, "note", S_IFREG | 0644), 0);
	assert_int_equal(try_sync(a, "note"), 0);
	lose_a_write_that_only_another_root_saw(a, b, c);
	for (struct node *node = a; node <= c; node++)
		assert_string_equal(read_text(node, "note"), "");
}

/* b's write waits until a's is known to be lost for good. The late peer learns that only from a's third
 * epoch, and to reach that epoch it must apply a write that waits for b's. */
static void a_late_peer_gets_past_a_write_that_follows_a_lost_one(void **state)
{
	struct node *a = scenario_begin(state, 7, DEFAULT_POLICY), *b = a + 1, *c = a + 2, *late = a + 6;

	make_file(a, "of-a", "");
	make_file(b, "of-b", "");
	assert_int_equal(try_policy(b, "of-b", POLICY_PREFIX "shadows", "0"), 0);
	run_for(a, SECONDS(3));
	stop_cleanly(late);
	network_isolate(a, true);
	network_isolate(b, true);
	network_block(a, b, false);
	append(a, "of-a", "lost");
	run_for(a, MILLISECONDS(10));
	append(b, "of-b", "kept");
	append_and_sync(c, "of-a", "one");
	network_block(a, b, true);
	for (struct node *node = c; node <= late; node++) {
		network_block(b, node, false);
		network_block(node, b, false);
	}
	append_and_sync(c, "of-b", " on");
	append(c, "of-a", " two");
	network_heal(a->cluster);
	while (status_at(c, "of-a").root != a->id)
		run_for(a, MILLISECONDS(10));
	append_and_sync(c, "of-a", " three");
	node_start(late);
	run_for(a, SECONDS(10));
	assert_string_equal(read_text(late, "of-a"), "one two three");
	assert_string_equal(read_text(late, "of-b"), "kept on");
}

static void two_peers_that_cannot_reach_each_other_go_through_a_third(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *b = a + 1;

	make_file(a, "of-a", "");
	make_file(b, "of-b", "");
	await_replication(a);
	uint64_t epoch = status_at(a, "of-a").epoch;

	for (int both_ways = 0; both_ways < 2; both_ways++) {
		network_block(a, b, true);
		network_block(b, a, both_ways);
		append_and_sync(b, "of-a", "b");
		append_and_sync(a, "of-b", "a");
		run_for(a, SECONDS(10));
		assert_int_equal(status_at(b, "of-a").state, STATE_CURRENT);
		assert_int_equal(status_at(b, "of-a").shadow_count, 2);
		network_heal(a->cluster);
		run_for(a, SECONDS(2));
		assert_true(peer_hears_directly(a->peer, b->id));
	}
	assert_string_equal(read_text(a, "of-a"), "bb");
	assert_int_equal(status_at(a, "of-a").epoch, epoch);
}

static void a_peer_that_cannot_write_says_whom_it_waits_for(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *b = a + 1, *c = a + 2;
	struct health health;

	node_crash(b, true);
	node_crash(c, true);
	run_for(a, SECONDS(3));
	status_of_peer(a->peer, &health);
	assert_int_equal(health.availability, AVAILABILITY_WAITING);
	assert_true(status_waits_for(a->peer, b->id) && status_waits_for(a->peer, c->id));
}

/* Append and sync without rest until `other` has stopped, or has started and settled. */
static usec longest_pause_while(struct node *writer, struct node *other)
{
	usec longest = 0, end = now(writer) + SECONDS(3);

	if (other->peer)
		node_leave(other);
	else
		node_start(other);
	for (usec start; (start = now(writer)) < end; longest = GREATER(longest, now(writer) - start)) {
		append_and_sync(writer, other->profile.name, "x");
		append_and_sync(writer, writer->profile.name, "x");
	}
	return longest;
}

static void clean_stops_cause_no_long_pause_down_to_one_peer_and_back(void **state)
{
	struct node *nodes = scenario_begin(state, 5, DEFAULT_POLICY), *writer = nodes + 4;

	for (struct node *node = nodes; node <= writer; node++)
		make_file(node, node->profile.name, "");
	await_replication(writer);
	for (int round = 0; round < 2; round++) {
		for (struct node *node = nodes; node < writer; node++) {
			assert_in_range(longest_pause_while(writer, node), 0, MILLISECONDS(500));
			assert_int_equal(node->peer != NULL, round);
		}
	}
}

/* The last voter has granted the root no lease, and the voters that did have left. */
static void a_lease_is_honoured_after_its_grantors_have_ceased_to_be_voters(void **state)
{
	struct node *a = scenario_begin(state, 4, (struct policy){.shadows = 3}), *b = a + 1, *c = a + 2,
		    *d = a + 3;

	make_file(d, "file", "first");
	await_replication(d);
	network_block(a, d, true);
	network_block(d, a, true);
	run_for(a, MILLISECONDS(1000));
	network_isolate(d, true);
	node_leave(b);
	node_leave(c);
	assert_int_equal(try_append(a, "file", ", second"), 0);
	assert_int_not_equal(try_append(d, "file", ", forked"), 0);
}

static void two_mirrors_and_a_witness_survive_the_crash_of_either(void **state)
{
	struct node *a = scenario_begin(state, 2, DEFAULT_POLICY), *b = a + 1,
		    *witness = add_peer(a, ROLE_WITNESS);

	make_file(a, "note", "");
	for (struct node *victim = a, *other = b; victim <= b; victim++, other--) {
		append_and_sync(victim, "note", "x");
		node_crash(victim, true);
		append_and_sync(other, "note", "y");
		node_start(victim);
		assert_int_equal(await_scope(victim, WAIT_SETTLED), 0);
	}
	assert_string_equal(read_text(b, "note"), "xyxy");
	assert_int_equal(sim_disk_bytes(witness->disk), 0);
}

static int remove_member(struct node *asker, const struct node *other)
{
	struct future future;

	peer_remove(asker->peer, other->id, false, future_begin(&future));
	return future_await(asker, &future);
}

static int recover(struct node *node)
{
	struct future future;

	peer_recover(node->peer, future_begin(&future));
	return future_await(node, &future);
}

static void the_only_voter_can_be_removed(void **state)
{
	struct node *a = scenario_begin(state, 2, DEFAULT_POLICY), *b = a + 1;

	make_file(a, "note", "one");
	assert_true(view_member(peer_view(a->peer), a->id)->voter);
	assert_int_equal(remove_member(b, a), 0);
	append_and_sync(b, "note", " two");
	assert_string_equal(read_text(b, "note"), "one two");
	assert_int_equal(remove_member(b, b), -EBUSY);
}

static void recovery_goes_on_alone_and_shuts_the_others_out(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *b = a + 1, *c = a + 2;

	make_file(a, "note", "");
	append_and_sync(a, "note", "one");
	assert_int_equal(recover(c), -EALREADY);
	node_crash(a, true);
	node_crash(b, true);
	run_for(c, SECONDS(2));
	assert_false(status_at_risk(c->peer, a->id));
	assert_int_equal(recover(c), 0);
	append_and_sync(c, "note", " two");
	node_start(a);
	run_for(c, SECONDS(5));
	assert_false(peer_hears(c->peer, a->id));
	assert_string_equal(read_text(c, "note"), "one two");
}

static void a_witness_can_recover_files_that_lost_all_keepers(void **state)
{
	struct node *a = scenario_begin(state, 4, (struct policy){.shadows = 0}),
		    *witness = add_peer(a, ROLE_WITNESS), *d = a + 3;

	make_file(d, "note", "one");
	await_replication(a);
	node_crash(d, true);
	run_for(a, SECONDS(3));
	assert_true(status_at_risk(witness->peer, d->id));
	assert_int_equal(recover(witness), 0);
	append_and_sync(a, "note", " two");
}

static void an_old_backup_is_noticed_and_brought_up_to_date(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *b = a + 1;
	struct sim_disk *backup = sim_disk_new(&a->cluster->clock, NULL, NULL);

	make_file(a, "note", "");
	append_and_sync(a, "note", "one");
	node_crash(a, false);
	sim_disk_copy(backup, a->disk);
	node_start(a);
	assert_int_equal(await_scope(a, WAIT_SETTLED), 0);
	append_and_sync(a, "note", " two");
	node_crash(a, false);
	sim_disk_copy(a->disk, backup); /* It is restored in place, so nothing marks it as a copy. */
	sim_disk_free(backup);
	node_start(a);
	assert_int_equal(await_scope(a, WAIT_SETTLED), 0);
	append_and_sync(a, "note", " three");
	assert_string_equal(read_text(b, "note"), "one two three");
	assert_true(view_member(peer_view(b->peer), a->id)->voter);
}

static void a_restored_founder_does_not_take_the_first_council_for_the_present(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *b = a + 1;

	make_file(a, "note", "");
	await_replication(a);
	/* At one of these delays it is cut off with only the council's first snapshot, in which it is the
	 * only voter. */
	for (usec delay = 0; delay < MILLISECONDS(600); delay += MILLISECONDS(5)) {
		node_crash(a, false);
		a->copied = true;
		node_start(a);
		run_for(a, delay);
		network_isolate(a, true);
		run_for(a, SECONDS(3));
		assert_int_equal(try_append(a, "note", "fork"), -EROFS);
		network_isolate(a, false);
		assert_int_equal(await_scope(a, WAIT_SETTLED), 0);
	}
	append_and_sync(b, "note", "x");
}

static void a_handover_on_a_slow_link_loses_nothing(void **state)
{
	struct node *a = scenario_begin(state, 2, DEFAULT_POLICY), *b = a + 1;
	struct future leave;

	make_file(a, "large", "");
	a->cluster->bytes_per_second = 150 * KIB;
	fill(a, "large", 0, 2 * MIB);
	future_begin(&leave)->timeout = SECONDS(60);
	peer_leave(a->peer, &leave.call);
	assert_int_equal(future_await(a, &leave), 0);
	assert_int_equal(status_at(b, "large").root, b->id);
	assert_int_equal(status_at(b, "large").version, status_at(a, "large").version);
}

static void a_copy_of_the_only_voter_does_not_write_alone(void **state)
{
	struct node *a = scenario_begin(state, 2, DEFAULT_POLICY);

	make_file(a, "note", "one");
	assert_int_equal(try_sync(a, "note"), 0);
	node_crash(a, false);
	network_isolate(a, true);
	a->copied = true;
	node_start(a);
	assert_int_equal(try_append(a, "note", " fork"), -EROFS);
}

static void slow_links_and_disks_cause_no_failover(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY);

	make_file(a, "note", "");
	await_replication(a);
	uint64_t epoch = status_at(a, "note").epoch;

	for (struct node *node = a; node < a + 3; node++) {
		sim_disk_settings(node->disk)->sync_time = SECONDS(3);
		for (size_t i = 0; i < 3; i++)
			network_link(node, &node->cluster->nodes[i])->latency = MILLISECONDS(300);
	}
	for (int i = 0; i < 12; i++)
		append_and_sync(a + i % 3, "note", "x");
	assert_int_equal(status_at(a, "note").epoch, epoch);
	assert_int_equal(status_at(a, "note").shadow_count, 2);
}

/* Give a node an uplink on which a megabyte takes four seconds, and heartbeats wait behind that for up to
 * three. */
static void congest(struct node *node)
{
	node->uplink = 256 * KIB;
	node->uplink_queue = SECONDS(3);
}

static void a_peer_that_fills_its_uplink_is_not_taken_for_lost(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *edge = add_peer(a, ROLE_EDGE);
	struct node *writers[] = {a + 1, edge};

	make_file(a, "large", "");
	assert_int_equal(try_policy(a, "large", POLICY_PREFIX "root", a->profile.name), 0);
	await_replication(a);
	for (size_t i = 0; i < COUNT(writers); i++) {
		session_id session = view_member(peer_view(a->peer), writers[i]->id)->session;

		congest(writers[i]);
		fill(writers[i], "large", 0, MIB);
		assert_int_equal(try_sync(writers[i], "large"), 0);
		run_for(a, SECONDS(10));
		assert_int_equal(view_member(peer_view(a->peer), writers[i]->id)->session, session);
	}
}

static void a_root_that_sends_but_hears_nothing_is_replaced_all_the_same(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *b = a + 1, *c = a + 2;

	make_file(a, "note", "");
	await_replication(a);
	usec start = now(a);

	network_block(b, a, true);
	network_block(c, a, true);
	append_and_sync(b, "note", "on");
	assert_in_range(now(a) - start, 0, SECONDS(7));
	assert_int_not_equal(status_at(b, "note").root, a->id);
}

static void a_council_with_a_slow_disk_still_decides(void **state)
{
	struct node *a = scenario_begin(state, 2, DEFAULT_POLICY);

	sim_disk_settings(a[1].disk)->sync_time = MILLISECONDS(900);
	node_crash(add_peer(a, ROLE_MIRROR), true);
	run_for(a, SECONDS(5));
	add_peer(a, ROLE_MIRROR);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		SCENARIO(a_shadow_takes_over_with_every_synced_write),
		SCENARIO(a_takeover_costs_no_more_with_many_files),
		SCENARIO(a_returning_root_saves_what_the_volume_lost),
		SCENARIO(a_lost_write_is_undone_in_a_file_that_was_just_handed_over),
		SCENARIO(a_lost_write_is_undone_in_a_file_that_its_root_has_forgotten),
		SCENARIO(a_witness_can_recover_files_that_lost_all_keepers),
		SCENARIO(a_late_peer_gets_past_a_write_that_follows_a_lost_one),
		SCENARIO(two_peers_that_cannot_reach_each_other_go_through_a_third),
		SCENARIO(a_peer_that_cannot_write_says_whom_it_waits_for),
		SCENARIO(clean_stops_cause_no_long_pause_down_to_one_peer_and_back),
		SCENARIO(a_lease_is_honoured_after_its_grantors_have_ceased_to_be_voters),
		SCENARIO(two_mirrors_and_a_witness_survive_the_crash_of_either),
		SCENARIO(the_only_voter_can_be_removed),
		SCENARIO(recovery_goes_on_alone_and_shuts_the_others_out),
		SCENARIO(an_old_backup_is_noticed_and_brought_up_to_date),
		SCENARIO(a_restored_founder_does_not_take_the_first_council_for_the_present),
		SCENARIO(a_handover_on_a_slow_link_loses_nothing),
		SCENARIO(a_copy_of_the_only_voter_does_not_write_alone),
		SCENARIO(slow_links_and_disks_cause_no_failover),
		SCENARIO(a_peer_that_fills_its_uplink_is_not_taken_for_lost),
		SCENARIO(a_root_that_sends_but_hears_nothing_is_replaced_all_the_same),
		SCENARIO(a_council_with_a_slow_disk_still_decides),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
