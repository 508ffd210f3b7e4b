/* Tests of who can write after clean stops, crashes and recoveries. */
#include "core/model/command.h"
#include "core/peer/peer_state.h"
#include "scenario.h"

#include <errno.h>
#include <sys/stat.h>

static int recover(struct node *node)
{
	struct future future;

	peer_recover(node->peer, future_begin(&future));
	return future_await(node, &future);
}

static enum availability availability_of(struct node *node)
{
	struct health health;

	status_of_peer(node->peer, &health);
	return health.availability;
}

static void restart(struct node *node)
{
	node_start(node);
	assert_int_equal(await_scope(node, WAIT_SETTLED), 0);
}

static void stop_at_once(struct node *node)
{
	usec asked = node->cluster->clock.now;

	stop_cleanly(node);
	assert_in_range(node->cluster->clock.now - asked, 0, SECONDS(1));
}

/* Make each mirror or partial peer the root of a file that has its name. */
static struct node *make_files(struct node *first)
{
	for (struct node *node = first; node < first + first->cluster->count; node++)
		if (node->profile.role != ROLE_WITNESS)
			make_file(node, node->profile.name, "");
	await_replication(first);
	return first;
}

static void write_all_files(struct node *writer)
{
	struct cluster *cluster = writer->cluster;

	for (struct node *node = cluster->nodes; node < cluster->nodes + cluster->count; node++)
		if (node->profile.role != ROLE_WITNESS)
			append_and_sync(writer, node->profile.name, "x");
}

/* Stop each peer in turn. For each, crash every run of `crashes` other peers together, both at once and after
 * a while. The stopped peer must then be able to start and write. */
static void a_majority_writes_after_one_stop(void **state, size_t peers, struct policy policy, size_t crashes,
					     enum role role)
{
	for (size_t round = 0; round < 2 * peers * (peers - 1); round++) {
		size_t turn = round / 2, late = round % 2;

		if (round)
			scenario_end(state);
		struct node *nodes = make_files(scenario_begin_as(state, peers, policy, role));
		size_t stopped = turn % peers;

		make_file(nodes, "large", "");
		fill(nodes, "large", 0, 2 * MIB);
		run_for(nodes, SECONDS(1));
		stop_at_once(nodes + stopped);
		if (late) {
			write_all_files(nodes + (stopped + 1) % peers);
			run_for(nodes, SECONDS(3));
		}
		for (size_t i = 0; i < crashes; i++)
			node_crash(nodes + (stopped + 1 + (turn / peers + i) % (peers - 1)) % peers, true);
		restart(nodes + stopped);
		write_all_files(nodes + stopped);
	}
}

static void any_two_of_three_write(void **state)
{
	a_majority_writes_after_one_stop(state, 3, DEFAULT_POLICY, 1, ROLE_MIRROR);
}

static void any_two_of_three_write_with_one_shadow(void **state)
{
	a_majority_writes_after_one_stop(state, 3, (struct policy){.shadows = 1, .degree = 1}, 1,
					 ROLE_MIRROR);
}

static void any_two_of_three_partial_peers_write(void **state)
{
	a_majority_writes_after_one_stop(state, 3, (struct policy){.shadows = 1, .degree = 1}, 1,
					 ROLE_PARTIAL);
}

static void any_three_of_four_write(void **state)
{
	a_majority_writes_after_one_stop(state, 4, DEFAULT_POLICY, 1, ROLE_MIRROR);
}

static void any_three_of_five_write(void **state)
{
	a_majority_writes_after_one_stop(state, 5, DEFAULT_POLICY, 2, ROLE_MIRROR);
}

static void any_four_of_seven_write_with_three_shadows(void **state)
{
	a_majority_writes_after_one_stop(state, 7, (struct policy){.shadows = 3, .degree = 1}, 3,
					 ROLE_MIRROR);
}

static void any_three_of_four_write_after_two_stops(void **state)
{
	struct node *a = make_files(scenario_begin(state, 4, DEFAULT_POLICY)), *b = a + 1;

	for (struct node *victim = a + 2; victim <= a + 3; victim++) {
		stop_at_once(a);
		stop_at_once(b);
		run_for(a, SECONDS(3));
		node_crash(victim, true);
		node_start(a);
		restart(b);
		write_all_files(b);
		restart(victim);
	}
}

static void a_witness_that_was_stopped_settles_a_crash(void **state)
{
	struct node *a = scenario_begin(state, 2, DEFAULT_POLICY), *b = a + 1,
		    *witness = add_peer(a, ROLE_WITNESS);

	make_files(a);
	for (struct node *victim = a, *other = b; victim <= b; victim++, other--) {
		stop_at_once(witness);
		run_for(a, SECONDS(3));
		node_crash(victim, true);
		node_start(witness);
		write_all_files(other);
		restart(victim);
	}
}

/* The second stop falls on each instant of the first. */
static void the_third_goes_on_alone_however_two_stops_overlap(void **state)
{
	struct node *nodes = make_files(scenario_begin(state, 3, DEFAULT_POLICY));

	for (usec turn = 0; turn < 240; turn++) {
		struct node *first = nodes + turn % 3, *second = nodes + (turn + 1 + turn / 3 % 2) % 3;
		struct node *third = nodes + (3 - first->index - second->index);

		for (size_t i = 0; i < 3; i++)
			for (size_t j = 0; j < 3; j++)
				network_link(&nodes[i], &nodes[j])->latency =
					i == first->index && turn / 6 % 2 ? MILLISECONDS(20) : 200;
		node_leave(first);
		run_for(nodes, turn * turn * 5);
		stop_at_once(second);
		run_for(nodes, SECONDS(1));
		assert_null(first->peer);
		write_all_files(third);
		restart(first);
		restart(second);
	}
}

static void the_last_goes_on_alone_after_a_crash_and_a_stop(void **state)
{
	struct node *a = make_files(scenario_begin(state, 3, DEFAULT_POLICY)), *b = a + 1, *c = a + 2;

	node_crash(a, true);
	run_for(a, SECONDS(3));
	stop_at_once(b);
	write_all_files(c);
}

static void a_newcomer_replaces_a_stopped_peer_as_voter(void **state)
{
	struct node *a = make_files(scenario_begin(state, 3, DEFAULT_POLICY)), *b = a + 1, *c = a + 2;

	stop_at_once(a);
	make_file(add_peer(b, ROLE_MIRROR), "p4", "");
	run_for(a, SECONDS(1));
	node_crash(b, true);
	write_all_files(c);
}

static void the_last_mirror_stops_at_once_beside_an_edge(void **state)
{
	struct node *a = scenario_begin(state, 1, DEFAULT_POLICY);

	add_peer(a, ROLE_EDGE);
	stop_at_once(a);
}

static void assert_refuses_changes(struct node *node)
{
	assert_int_equal(availability_of(node), AVAILABILITY_REMOVED);
	assert_int_equal(try_append(node, "p1", "lost"), -EROFS);
	assert_int_equal(try_make(node, "new", S_IFREG), -EROFS);
	assert_int_equal(try_change(node, (struct change){.kind = CHANGE_LOCK,
							  .file = id_of(node, "p1"),
							  .lock.type = LOCK_EXCLUSIVE}),
			 -EROFS);
	assert_int_equal(try_sync(node, "p1"), -EIO);
	assert_string_equal(read_text(node, "p1"), "x");
}

static void the_only_voter_takes_nothing_once_it_hears_that_it_was_removed(void **state)
{
	struct node *a = make_files(scenario_begin(state, 2, DEFAULT_POLICY)), *b = a + 1;

	write_all_files(a);
	node_crash(a, true);
	run_for(a, SECONDS(3));
	assert_int_equal(recover(b), 0);
	network_isolate(a, true);
	node_start(a);
	run_for(a, SECONDS(10));
	assert_int_equal(availability_of(a), AVAILABILITY_WRITABLE);
	network_heal(a->cluster);
	run_for(a, SECONDS(1));
	assert_refuses_changes(a);

	node_crash(a, true);
	network_isolate(a, true);
	node_start(a);
	run_for(a, SECONDS(10));
	assert_refuses_changes(a);
}

static void a_majority_that_was_removed_by_mistake_can_recover_in_its_turn(void **state)
{
	struct node *a = make_files(scenario_begin(state, 3, DEFAULT_POLICY)), *b = a + 1, *c = a + 2;

	network_isolate(c, true);
	write_all_files(a);
	run_for(a, SECONDS(10));
	assert_int_equal(recover(c), 0);
	network_heal(a->cluster);
	run_for(a, SECONDS(1));
	assert_refuses_changes(a);
	assert_refuses_changes(b);
	assert_int_equal(recover(a), 0);
	run_for(a, SECONDS(1));
	write_all_files(b);
	write_all_files(c);
}

static void a_peer_that_cannot_vote_cannot_stop_another(void **state)
{
	struct node *a = make_files(scenario_begin(state, 1, DEFAULT_POLICY));

	peer_hear_removed(a->peer, add_peer(a, ROLE_EDGE)->id);
	a->cluster->read_only = true;
	peer_hear_removed(a->peer, add_peer(a, ROLE_MIRROR)->id);
	append_and_sync(a, "p1", "x");
}

static void a_peer_that_stops_while_it_is_made_a_voter_is_not_needed_afterwards(void **state)
{
	for (usec delay = 0; delay < SECONDS(1); delay += MILLISECONDS(10)) {
		if (delay)
			scenario_end(state);
		struct node *a = scenario_begin(state, 2, DEFAULT_POLICY), *b = a + 1;

		assert_non_null(cluster_join(a->cluster, a, ROLE_MIRROR));
		run_for(a, delay);
		stop_cleanly(b);
		run_for(a, SECONDS(3));
		make_file(add_peer(a, ROLE_EDGE), "note", "");
	}
}

static void late_packets_of_a_dead_voter_cost_no_other_its_vote(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *b = a + 1, *c = a + 2;

	network_block(c, a, true);
	run_for(a, MILLISECONDS(500));
	network_isolate(c, true);
	run_for(a, SECONDS(2));
	assert_int_equal(view_member(cluster_view(a->cluster), c->id)->state, MEMBER_DOWN);
	network_block(c, a, false);
	run_for(a, MILLISECONDS(300));
	assert_true(contacts_hear(&a->peer->contacts, c->id));
	stop_cleanly(b);
	node_crash(c, true);
	restart(b);
	make_file(a, "note", "");
}

static void stop_and_start_at_random(void **state, uint64_t seed)
{
	struct random random = {seed};
	size_t peers = random_between(&random, 2, 5);
	struct node *nodes = make_files(scenario_begin(state, peers, DEFAULT_POLICY));
	struct node *stays = nodes + random_below(&random, peers);

	for (int step = 0; step < 10; step++) {
		struct node *node = nodes + random_below(&random, peers);

		sim_disk_settings(node->disk)->sync_time = MILLISECONDS(random_between(&random, 1, 40));
		if (!node->peer)
			node_start(node);
		else if (node != stays && !node->leaving)
			node_leave(node);
		run_for(nodes, (usec)random_below(&random, random_percent(&random, 50) ? MILLISECONDS(100)
										       : SECONDS(1)));
	}
	run_for(nodes, SECONDS(10));
	write_all_files(stays);
}

static void one_that_stays_writes_however_the_others_stop_and_start(void **state)
{
	for (uint64_t seed = 0; seed < 200; seed++) {
		stop_and_start_at_random(state, seed);
		scenario_end(state);
	}
	/* With this seed a peer leaves while the view still shows a voter that has lost its vote. */
	stop_and_start_at_random(state, 4961);
}

static void recovery_spares_edges_and_read_only_peers_that_are_away(void **state)
{
	struct node *a = make_files(scenario_begin(state, 3, DEFAULT_POLICY)), *b = a + 1, *c = a + 2;
	struct node *stopped = add_peer(a, ROLE_EDGE), *asleep = add_peer(a, ROLE_EDGE);

	a->cluster->read_only = true;
	struct node *reader = add_peer(a, ROLE_MIRROR);

	stop_at_once(stopped);
	stop_at_once(reader);
	node_freeze(asleep, true);
	node_crash(b, true);
	node_crash(c, true);
	run_for(a, SECONDS(3));
	assert_int_equal(recover(a), 0);
	restart(stopped);
	restart(reader);
	node_freeze(asleep, false);
	append_and_sync(stopped, "p2", "one");
	append_and_sync(asleep, "p2", " two");
	await_replication(a);
	assert_string_equal(read_text(reader, "p2"), "one two");
}

static void content_that_only_a_spared_peer_has_delays_no_new_shadow(void **state)
{
	struct node *a = scenario_begin_as(state, 4, (struct policy){.shadows = 1}, ROLE_PARTIAL),
		    *writer = a + 3;

	a->cluster->read_only = true;
	struct node *reader = add_peer(a, ROLE_MIRROR);

	make_file(writer, "note", "");
	append_and_sync(writer, "note", "old");
	await_replication(writer);
	struct node *shadow = cluster_node(a->cluster, status_at(writer, "note").shadows[0]),
		    *survivor = shadow == a ? a + 1 : a;

	stop_at_once(reader);
	node_crash(writer, true);
	node_crash(shadow, true);
	run_for(a, SECONDS(3));
	assert_int_equal(recover(survivor), 0);
	run_for(a, SECONDS(20));
	assert_int_equal(status_at(survivor, "note").shadow_count, 1);
	restart(reader);
	assert_string_equal(fetch_text(survivor, "note"), "old");
}

/* Recover on a mirror that was stopped before `meanwhile`. Returns an edge that is still asleep. */
static struct node *sleep_through_a_recovery(void **state, void (*meanwhile)(struct node *edge))
{
	struct node *a = make_files(scenario_begin(state, 3, DEFAULT_POLICY)), *b = a + 1, *c = a + 2;
	struct node *edge = add_peer(a, ROLE_EDGE);

	make_file(edge, "before", "kept");
	assert_int_equal(try_sync(edge, "before"), 0);
	stop_at_once(a);
	meanwhile(edge);
	node_freeze(edge, true);
	node_crash(b, true);
	node_crash(c, true);
	node_start(a);
	run_for(a, SECONDS(3));
	assert_int_equal(recover(a), 0);
	return edge;
}

static struct node *recover_from_an_old_view(void **state, void (*meanwhile)(struct node *edge))
{
	struct node *edge = sleep_through_a_recovery(state, meanwhile);

	node_freeze(edge, false);
	run_for(edge, SECONDS(5));
	return edge;
}

static void assert_edge_goes_on(struct node *edge)
{
	make_file(edge, "after", "new");
	assert_int_equal(try_sync(edge, "after"), 0);
	assert_string_equal(fetch_text(edge, "before"), "kept");
	assert_string_equal(read_text(edge->cluster->nodes, "after"), "new");
}

static void restart_twice(struct node *edge)
{
	for (int i = 0; i < 2; i++) {
		stop_at_once(edge);
		restart(edge);
	}
	make_file(edge, "lost", "");
}

static void a_spared_edge_goes_on_though_the_recovery_undid_its_start(void **state)
{
	assert_edge_goes_on(recover_from_an_old_view(state, restart_twice));
}

/* Otherwise the edge could take up a session that it has since left, and give out its file ids again. */
static void recovery_ends_the_session_of_an_edge_that_is_away(void **state)
{
	struct node *a = scenario_begin(state, 1, DEFAULT_POLICY), *edge = add_peer(a, ROLE_EDGE);
	struct view *next = view_recover(peer_view(a->peer), a->id, (bool[]){false, true, false});

	assert_true(view_session_ended(next, edge->id, peer_session(edge->peer)));
	assert_int_not_equal(view_member(next, edge->id)->state, MEMBER_REMOVED);
	view_free(next);
}

static void add_an_edge(struct node *edge)
{
	node_crash(add_peer(edge->cluster->nodes + 1, ROLE_EDGE), true);
	run_for(edge, SECONDS(1));
}

static void a_spared_edge_forgets_members_whom_the_recovery_undid(void **state)
{
	struct node *edge = recover_from_an_old_view(state, add_an_edge);

	assert_edge_goes_on(edge);
	struct node *newcomer = add_peer(edge->cluster->nodes, ROLE_MIRROR);

	make_file(newcomer, "theirs", "");
	assert_int_equal(await_scope(edge, WAIT_SETTLED), 0);
	append_and_sync(edge, "theirs", "x");
}

static void make_a_stream(struct node *node, const char *text)
{
	struct node *first = node->cluster->nodes;

	make_directory(node, "own");
	assert_int_equal(try_policy(node, "own", POLICY_PREFIX "root", first->profile.name), 0);
	assert_int_equal(try_policy(node, "own", POLICY_PREFIX "window", "7"), 0);
	make_file(node, "own/note", text);
	run_for(node, SECONDS(1));
}

static void make_a_stream_that_is_lost(struct node *edge)
{
	make_a_stream(edge, "lost");
	for (int i = 0; i < 5; i++)
		append(edge, "own/note", "!");
}

static void move_a_file_to_a_stream_that_is_lost(struct node *edge)
{
	stream_id was = inode_at(edge, "before").stream;

	make_a_stream_that_is_lost(edge);
	assert_int_equal(try_policy(edge, "before", POLICY_PREFIX "window", "9"), 0);
	run_for(edge, SECONDS(2));
	assert_int_not_equal(inode_at(edge, "before").stream, was);
	assert_int_equal(try_change(edge, (struct change){.kind = CHANGE_WRITE,
							  .file = id_of(edge, "before"),
							  .data = slice_of_text("lost")}),
			 0);
	assert_string_equal(fetch_text(edge, "before"), "lost");
}

static void a_spared_edge_forgets_streams_that_the_recovery_undid(void **state)
{
	struct node *edge = recover_from_an_old_view(state, move_a_file_to_a_stream_that_is_lost);

	assert_edge_goes_on(edge);
	assert_int_equal(id_of(edge, "own"), 0);
	assert_int_not_equal(peer_losses(edge->peer), 0);
}

static void lose_a_member_and_streams(struct node *edge)
{
	move_a_file_to_a_stream_that_is_lost(edge);
	add_an_edge(edge);
}

/* The edge crashes at each moment after it wakes. By then the ids of the member and the streams that it knew
 * have been given out again. */
static void a_spared_edge_may_crash_while_it_forgets(void **state)
{
	for (usec after = 0; after < SECONDS(1); after += MILLISECONDS(20)) {
		if (after)
			scenario_end(state);
		struct node *edge = sleep_through_a_recovery(state, lose_a_member_and_streams),
			    *newcomer = add_peer(edge->cluster->nodes, ROLE_MIRROR);

		make_file(newcomer, "theirs", "new");
		node_freeze(edge, false);
		run_for(edge, after);
		node_crash(edge, true);
		restart(edge);
		assert_edge_goes_on(edge);
		assert_string_equal(fetch_text(edge, "theirs"), "new");
	}
}

static struct future in_flight;

static void write_to_a_stream_that_is_lost(struct node *edge)
{
	move_a_file_to_a_stream_that_is_lost(edge);
	future_begin(&in_flight)->timeout = NEVER;
	peer_change(edge->peer,
		    &(struct change){.kind = CHANGE_WRITE,
				     .flags = WRITE_AT_END,
				     .file = id_of(edge, "before"),
				     .data = slice_of_text(" once")},
		    &in_flight.call);
}

static void a_change_that_was_sent_to_a_lost_stream_is_made_anew(void **state)
{
	struct node *edge = recover_from_an_old_view(state, write_to_a_stream_that_is_lost);

	assert_int_equal(future_await(edge, &in_flight), 0);
	assert_string_equal(fetch_text(edge, "before"), "kept once");
}

static void a_spared_edge_tells_a_lost_stream_from_a_new_one_of_the_same_number(void **state)
{
	struct node *edge = recover_from_an_old_view(state, make_a_stream_that_is_lost),
		    *a = edge->cluster->nodes;

	make_a_stream(a, "new");
	assert_int_equal(await_scope(edge, WAIT_SETTLED), 0);
	assert_string_equal(fetch_text(edge, "own/note"), "new");
	assert_edge_goes_on(edge);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		SCENARIO(any_two_of_three_write),
		SCENARIO(any_two_of_three_write_with_one_shadow),
		SCENARIO(any_two_of_three_partial_peers_write),
		SCENARIO(any_three_of_four_write),
		SCENARIO(any_three_of_five_write),
		SCENARIO(any_four_of_seven_write_with_three_shadows),
		SCENARIO(any_three_of_four_write_after_two_stops),
		SCENARIO(a_witness_that_was_stopped_settles_a_crash),
		SCENARIO(the_third_goes_on_alone_however_two_stops_overlap),
		SCENARIO(the_last_goes_on_alone_after_a_crash_and_a_stop),
		SCENARIO(a_newcomer_replaces_a_stopped_peer_as_voter),
		SCENARIO(the_last_mirror_stops_at_once_beside_an_edge),
		SCENARIO(the_only_voter_takes_nothing_once_it_hears_that_it_was_removed),
		SCENARIO(a_majority_that_was_removed_by_mistake_can_recover_in_its_turn),
		SCENARIO(a_peer_that_cannot_vote_cannot_stop_another),
		SCENARIO(a_peer_that_stops_while_it_is_made_a_voter_is_not_needed_afterwards),
		SCENARIO(late_packets_of_a_dead_voter_cost_no_other_its_vote),
		SCENARIO(one_that_stays_writes_however_the_others_stop_and_start),
		SCENARIO(recovery_spares_edges_and_read_only_peers_that_are_away),
		SCENARIO(content_that_only_a_spared_peer_has_delays_no_new_shadow),
		SCENARIO(a_spared_edge_goes_on_though_the_recovery_undid_its_start),
		SCENARIO(recovery_ends_the_session_of_an_edge_that_is_away),
		SCENARIO(a_spared_edge_forgets_streams_that_the_recovery_undid),
		SCENARIO(a_spared_edge_may_crash_while_it_forgets),
		SCENARIO(a_change_that_was_sent_to_a_lost_stream_is_made_anew),
		SCENARIO(a_spared_edge_tells_a_lost_stream_from_a_new_one_of_the_same_number),
		SCENARIO(a_spared_edge_forgets_members_whom_the_recovery_undid),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
