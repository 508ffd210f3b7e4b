/* Tests of replication without failover: forwarding, the trees, catching up, freeing space, and what each
 * costs. */
#include "core/peer/peer_state.h"
#include "scenario.h"

#include <errno.h>
#include <stdio.h>

static void a_write_is_forwarded_to_the_root_and_reaches_all(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *b = a + 1, *c = a + 2;

	make_file(b, "note", "one");
	await_replication(c);
	append(c, "note", " two");
	assert_string_equal(read_text(c, "note"), "one two");
	await_replication(a);
	for (struct node *node = a; node <= c; node++) {
		assert_string_equal(read_text(node, "note"), "one two");
		assert_int_equal(status_at(node, "note").root, b->id);
		assert_int_equal(status_at(node, "note").version, 3);
	}
}

static void fifteen_peers_form_a_full_binary_tree_in_every_stream(void **state)
{
	struct node *nodes = scenario_begin(state, 15, (struct policy){.degree = 2, .shadows = 2});

	for (struct node *root = nodes; root < nodes + 15; root++) {
		unsigned at_depth[DEPTH_MAX] = {0};

		make_file(root, root->profile.name, "");
		await_replication(root);
		for (struct node *node = nodes; node < nodes + 15; node++) {
			assert_int_equal(status_at(node, root->profile.name).replicas, 15);
			at_depth[status_at(node, root->profile.name).depth]++;
		}
		assert_memory_equal(at_depth, ((unsigned[]){1, 2, 4, 8}), 4 * sizeof(unsigned));
	}
}

static void a_newcomer_whose_add_is_slow_still_finds_the_free_place(void **state)
{
	struct node *nodes = scenario_begin(state, 6, (struct policy){.degree = 2, .shadows = 2});

	make_file(nodes, "note", "");
	/* The first Add goes to the root's child with the free place, and the second to its other child. */
	for (size_t child = 1; child <= 2; child++)
		network_link(nodes, &nodes[child])->latency = MILLISECONDS(child == 2 ? 500 : 1);
	struct node *last = add_peer(nodes + 3, ROLE_MIRROR);

	network_link(nodes, &nodes[2])->latency = MILLISECONDS(1);
	run_for(nodes, SECONDS(10));
	assert_int_equal(status_at(last, "note").depth, 2);
}

static void no_peer_sends_more_copies_than_the_degree(void **state)
{
	struct node *nodes = scenario_begin(state, 7, (struct policy){.degree = 2, .shadows = 2});

	make_file(nodes, "large", "");
	fill(nodes, "large", 0, 8 * MIB);
	await_replication(nodes);
	for (struct node *node = nodes; node < nodes + 7; node++)
		assert_in_range(node->bytes_sent, 0, 17 * MIB);
	assert_in_range(bytes_sent(nodes->cluster), 6 * 8 * MIB, 6 * 8 * MIB + MIB);
}

static void a_peer_that_was_away_is_sent_only_the_difference(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *c = a + 2;

	make_file(a, "large", "");
	make_file(a, "doomed", "gone");
	fill(a, "large", 0, 4 * MIB);
	await_replication(a);
	stop_cleanly(c);
	assert_int_equal(try_unlink(a, "doomed"), 0);
	assert_int_equal(try_change(a, (struct change){.kind = CHANGE_WRITE,
						       .file = id_of(a, "large"),
						       .offset = 1,
						       .data = slice_of_text("patch")}),
			 0);
	run_for(a, SECONDS(30)); /* No log reaches back this far. */
	uint64_t before = bytes_sent(a->cluster);

	node_start(c);
	assert_int_equal(await_scope(c, WAIT_SETTLED), 0);
	assert_memory_equal(read_text(c, "large"), "xpatchx", 7);
	assert_string_equal(read_text(c, "doomed"), "(none)");
	assert_in_range(bytes_sent(a->cluster) - before, 0, 64 * KIB);
}

static void a_directory_removed_meanwhile_keeps_no_entries(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *c = a + 2;
	struct inode inode;

	make_directory(a, "old");
	make_file(a, "old/note", "text");
	await_replication(a);
	stop_cleanly(c);
	assert_int_equal(try_rename(a, "old/note", "note"), 0);
	assert_int_equal(try_change(a, (struct change){.kind = CHANGE_RMDIR,
						       .file = TOP_DIRECTORY,
						       .name = slice_of_text("old")}),
			 0);
	run_for(a, SECONDS(30));
	node_start(c);
	while (!peer_readable(c->peer) || !id_of(c, "note"))
		run_for(a, MILLISECONDS(1));
	assert_int_equal(replica_stat(peer_replica(c->peer), id_of(c, "note"), &inode), 0);
	assert_int_equal(inode_nlink(&inode), 1);
}

static void leaves_that_lie_deep_beside_weak_peers_come_to_rest(void **state)
{
	struct node *a = scenario_begin(state, 13, (struct policy){.degree = 2}), *parent = a;

	for (int level = 0; level < 2; level++) {
		struct file_status status = status_at(parent, "");
		struct node *weak = cluster_node(a->cluster, status.children[0]);

		parent = cluster_node(a->cluster, status.children[1]);
		weak->peer->streams.weak_until = NEVER;
		run_for(a, SECONDS(1));
		tree_cut_children(streams_get(&weak->peer->streams, 1));
	}
	run_for(a, SECONDS(30));
	for (struct node *node = a + 1; node < a + 13; node++)
		assert_in_range(node->peer->env.now - streams_get(&node->peer->streams, 1)->tree.adopted_at,
				SECONDS(10), SECONDS(60));
}

static void a_peer_slower_than_a_constant_writer_still_catches_up(void **state)
{
	struct node *a = scenario_begin(state, 2, DEFAULT_POLICY), *b = a + 1;

	make_file(a, "log", "");
	stop_cleanly(b);
	a->cluster->bytes_per_second = MIB;
	node_start(b);
	for (int i = 0; i < 2000; i++) {
		fill(a, "log", 0, 32 * KIB);
		run_for(a, MILLISECONDS(10));
	}
	assert_int_equal(status_at(a, "log").shadow_count, 1);
	assert_in_range(status_at(a, "log").version - status_at(b, "log").version, 0,
			status_at(b, "log").lag_bound);
}

static void a_file_of_many_extents_is_cut_short_in_steps(void **state)
{
	struct node *a = scenario_begin(state, 2, DEFAULT_POLICY), *b = a + 1;

	make_file(a, "log", "first");
	for (int i = 0; i < 20000; i++)
		append(a, "log", "x");
	await_replication(a);
	uint64_t version = status_at(b, "log").version;

	assert_int_equal(try_change(b, (struct change){.kind = CHANGE_SET,
						       .flags = SET_SIZE,
						       .file = id_of(b, "log"),
						       .length = 3}),
			 0);
	assert_string_equal(read_text(b, "log"), "fir");
	assert_in_range(status_at(b, "log").version - version, 3, 8);
}

static void space_returns_when_files_are_overwritten_or_removed(void **state)
{
	struct node *a = scenario_begin(state, 2, DEFAULT_POLICY), *b = a + 1;

	make_file(a, "kept", "");
	make_file(a, "doomed", "");
	for (uint64_t round = 0; round < 200; round++) {
		fill(a, "kept", round * 7 % 25 * 4096, 4096);
		fill(a, "doomed", round * 4096, 4096);
	}
	assert_int_equal(try_unlink(b, "doomed"), 0);
	run_for(a, SECONDS(20));
	assert_in_range(sim_disk_bytes(a->disk), 25 * 4096, 2 * 25 * 4096);
	assert_in_range(sim_disk_bytes(b->disk), 25 * 4096, 2 * 25 * 4096);
}

static void a_file_that_is_open_anywhere_outlives_its_name_everywhere(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *b = a + 1, *c = a + 2;
	struct inode inode;

	make_file(a, "note", "one");
	await_replication(a);
	file_id file = b->open_file = id_of(b, "note");

	assert_int_equal(try_unlink(c, "note"), 0);
	run_for(a, SECONDS(60));
	assert_int_equal(try_change(b, (struct change){.kind = CHANGE_WRITE,
						       .file = file,
						       .data = slice_of_text("more")}),
			 0);
	b->open_file = 0;
	run_for(a, SECONDS(5));
	for (struct node *node = a; node <= c; node++)
		assert_int_equal(replica_stat(peer_replica(node->peer), file, &inode), -ESTALE);
}

static void a_full_disk_refuses_writes_and_allows_removals(void **state)
{
	struct node *a = scenario_begin(state, 1, DEFAULT_POLICY);

	make_file(a, "note", "one");
	sim_disk_settings(a->disk)->capacity = sim_disk_interface(a->disk)->margin / 8;
	assert_int_equal(try_append(a, "note", "two"), -ENOSPC);
	assert_int_equal(try_unlink(a, "note"), 0);
}

static void a_cut_off_peer_reads_and_admits_that_its_lag_is_unknown(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *c = a + 2;

	make_file(a, "note", "one");
	await_replication(a);
	assert_int_equal(status_at(c, "note").state, STATE_CURRENT);
	assert_in_range(status_at(c, "note").staleness_ms, 0, 500);
	network_isolate(c, true);
	run_for(a, SECONDS(3));
	assert_string_equal(read_text(c, "note"), "one");
	assert_int_equal(status_at(c, "note").state, STATE_CUT_OFF);
	assert_int_equal(status_at(c, "note").lag, UNKNOWN);
	assert_in_range(status_at(c, "note").staleness_ms, 3000, 3500);
}

static void lag_counts_the_versions_of_that_file_alone(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *c = a + 2;

	make_file(a, "busy", "");
	make_file(a, "quiet", "");
	await_replication(a);
	sim_disk_settings(c->disk)->busy_until = a->cluster->clock.now + SECONDS(2);
	for (int i = 0; i < 5; i++)
		append(a, "busy", "x");
	run_for(a, SECONDS(1));
	assert_int_equal(status_at(c, "busy").lag, 5);
	assert_int_equal(status_at(c, "busy").state, STATE_BEHIND);
	assert_int_equal(status_at(c, "quiet").lag, 0);
	assert_int_equal(status_at(c, "quiet").state, STATE_CURRENT);
}

static void idle_traffic_does_not_grow_with_the_files(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY);
	uint64_t idle[2];
	char name[16];

	for (int round = 0, made = 0; round < 2; round++) {
		for (; made < (round ? 2000 : 10); made++) {
			(void)snprintf(name, sizeof(name), "f%d", made);
			make_file(a + made % 3, name, "x");
		}
		run_for(a, SECONDS(10));
		idle[round] = bytes_sent(a->cluster);
		run_for(a, SECONDS(10));
		idle[round] = bytes_sent(a->cluster) - idle[round];
	}
	assert_in_range(idle[1], 1, idle[0] + idle[0] / 20);
}

static uint64_t sends, messages_seen;

/* The daemon sends all that one run has queued for a link in one system call. */
static void count_sends(struct node *node)
{
	if (node->index != 0)
		return;
	sends += node->messages_sent != messages_seen;
	messages_seen = node->messages_sent;
}

static void a_lone_edit_goes_at_once_and_a_run_of_them_shares_sends(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *b = a + 1;

	make_file(a, "note", "");
	run_for(a, SECONDS(1));
	append(a, "note", "x");
	run_for(a, 2 * a->cluster->latency);
	assert_string_equal(read_text(b, "note"), "x");
	a->cluster->on_run = count_sends;
	for (int n = 0; n < 500; n++) {
		append(a, "note", "x");
		run_for(a, 200);
	}
	assert_in_range(sends, 1, 50);
}

static void an_fsync_costs_each_keeper_one_flush(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *b = a + 1;

	make_file(a, "journal", "");
	await_replication(a);
	run_for(a, SECONDS(2));
	uint64_t before = sim_disk_syncs(a->disk) + sim_disk_syncs(b->disk);

	for (int i = 0; i < 20; i++)
		append_and_sync(b, "journal", "x");
	assert_int_equal(sim_disk_syncs(a->disk) + sim_disk_syncs(b->disk) - before, 2 * 20);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		SCENARIO(a_write_is_forwarded_to_the_root_and_reaches_all),
		SCENARIO(fifteen_peers_form_a_full_binary_tree_in_every_stream),
		SCENARIO(a_newcomer_whose_add_is_slow_still_finds_the_free_place),
		SCENARIO(no_peer_sends_more_copies_than_the_degree),
		SCENARIO(a_peer_that_was_away_is_sent_only_the_difference),
		SCENARIO(a_directory_removed_meanwhile_keeps_no_entries),
		SCENARIO(leaves_that_lie_deep_beside_weak_peers_come_to_rest),
		SCENARIO(a_peer_slower_than_a_constant_writer_still_catches_up),
		SCENARIO(a_file_of_many_extents_is_cut_short_in_steps),
		SCENARIO(space_returns_when_files_are_overwritten_or_removed),
		SCENARIO(a_file_that_is_open_anywhere_outlives_its_name_everywhere),
		SCENARIO(a_full_disk_refuses_writes_and_allows_removals),
		SCENARIO(a_cut_off_peer_reads_and_admits_that_its_lag_is_unknown),
		SCENARIO(lag_counts_the_versions_of_that_file_alone),
		SCENARIO(idle_traffic_does_not_grow_with_the_files),
		SCENARIO(a_lone_edit_goes_at_once_and_a_run_of_them_shares_sends),
		SCENARIO(an_fsync_costs_each_keeper_one_flush),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
