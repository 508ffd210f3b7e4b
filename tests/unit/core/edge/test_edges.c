/* Tests of edges: what they hold, how they keep it current, and how they change hosts. */
#include "core/peer/peer_state.h"
#include "scenario.h"

#include <errno.h>
#include <stdio.h>
#include <sys/stat.h>

static struct node *host_of(struct node *edge)
{
	return cluster_node(edge->cluster, status_at(edge, "").parent);
}

static void make_many(struct node *node, const char *directory, int from, int to)
{
	char path[64];

	for (int n = from; n < to; n++) {
		(void)snprintf(path, sizeof(path), "%s/%d", directory, n);
		assert_int_equal(try_make(node, path, S_IFREG | 0644), 0);
	}
}

static int try_pin(struct node *node, const char *path, bool undo)
{
	struct future future;
	file_id file = id_of(node, path);

	peer_pin(node->peer, file, undo, future_begin(&future));
	return future_await(node, &future);
}

static void an_edge_fetches_a_file_on_first_use_and_is_then_sent_its_edits(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *edge = add_peer(a, ROLE_EDGE);

	make_file(a, "used", "one");
	make_file(a, "unused", "one");
	await_replication(a);
	assert_int_equal(status_at(edge, "used").state, STATE_ABSENT);
	assert_string_equal(fetch_text(edge, "used"), "one");
	append(a, "used", " two");
	append(a, "unused", " two");
	await_replication(a);
	assert_string_equal(read_text(edge, "used"), "one two");
	assert_int_equal(status_at(edge, "used").state, STATE_CURRENT);
	assert_int_equal(status_at(edge, "unused").state, STATE_ABSENT);

	struct file_status used = status_at(host_of(edge), "used"),
			   unused = status_at(host_of(edge), "unused");

	assert_true(peers_include(used.children, used.child_count, edge->id));
	assert_false(peers_include(unused.children, unused.child_count, edge->id));
}

static uint64_t cost_of_joining_and_reading(struct node *a)
{
	uint64_t before = bytes_sent(a->cluster);
	struct node *edge = add_peer(a, ROLE_EDGE);

	assert_string_equal(fetch_text(edge, "many/note"), "text");
	uint64_t cost = bytes_sent(a->cluster) - before;

	stop_cleanly(edge);
	return cost;
}

static void joining_costs_an_edge_no_more_in_a_larger_volume(void **state)
{
	struct node *a = scenario_begin(state, 1, DEFAULT_POLICY);

	make_directory(a, "many");
	make_file(a, "many/note", "text");
	make_many(a, "many", 0, 20);
	uint64_t small = cost_of_joining_and_reading(a);

	make_many(a, "many", 20, 2000);
	assert_in_range(cost_of_joining_and_reading(a), 1, 2 * small);
}

static void reading_a_part_of_a_large_file_fetches_that_part(void **state)
{
	struct node *a = scenario_begin(state, 1, DEFAULT_POLICY), *edge = add_peer(a, ROLE_EDGE);

	make_file(a, "large", "x");
	fill(a, "large", 0, 16 * MIB);
	assert_int_equal(try_fetch(edge, "large", 9 * MIB, 100), 0);
	run_for(a, SECONDS(1));
	assert_in_range(inode_at(edge, "large").held, 100, MIB);
}

static void a_cut_off_edge_reads_what_it_holds_and_fails_promptly_for_the_rest(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *edge = add_peer(a, ROLE_EDGE);

	make_file(a, "held", "here");
	make_file(a, "seen", "there");
	make_directory(a, "unlisted");
	await_replication(a);
	assert_string_equal(list_names(edge, ""), "held seen unlisted");
	assert_string_equal(fetch_text(edge, "held"), "here");
	network_isolate(edge, true);
	run_for(a, SECONDS(6));

	usec asked = a->cluster->clock.now;

	assert_string_equal(read_text(edge, "held"), "here");
	assert_int_equal(status_at(edge, "held").state, STATE_CUT_OFF);
	assert_int_equal(try_fetch(edge, "seen", 0, 1), -EHOSTUNREACH);
	assert_string_equal(list_names(edge, ""), "held seen unlisted");
	assert_string_equal(list_names(edge, "unlisted"), "(unknown)");
	assert_in_range(a->cluster->clock.now - asked, 0, MILLISECONDS(200));
}

static void an_edge_that_returns_takes_only_the_difference(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *edge = add_peer(a, ROLE_EDGE);

	make_file(a, "large", "x");
	fill(a, "large", 0, 2 * MIB);
	make_file(a, "moved", "same");
	make_file(a, "removed", "x");
	await_replication(a);
	assert_string_equal(list_names(edge, ""), "large moved removed");
	assert_int_equal(try_fetch(edge, "large", 0, 2 * MIB), 0);
	assert_string_equal(fetch_text(edge, "moved"), "same");
	stop_cleanly(edge);
	append(a, "large", "more");
	make_directory(a, "new");
	assert_int_equal(try_rename(a, "moved", "new/name"), 0);
	assert_int_equal(try_unlink(a, "removed"), 0);
	node_start(edge);
	assert_int_equal(await_scope(edge, WAIT_SETTLED), 0);
	network_isolate(edge, true);
	assert_string_equal(list_names(edge, ""), "large new");
	assert_string_equal(read_text(edge, "new/name"), "same");
	assert_in_range(inode_at(edge, "large").held, 2 * MIB, 2 * MIB + 4);
	assert_int_equal(inode_at(edge, "large").size, 2 * MIB + 4);
}

static void a_write_from_an_edge_takes_effect_once_though_its_host_dies(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *edge = add_peer(a, ROLE_EDGE),
		    *host = host_of(edge), *root = host == a ? a + 1 : a;
	struct future future;

	make_file(root, "log", "one");
	await_replication(root);
	assert_string_equal(fetch_text(edge, "log"), "one");
	assert_int_equal(status_at(edge, "log").root, root->id);
	node_freeze(host, true);
	peer_change(edge->peer,
		    &(struct change){.kind = CHANGE_WRITE,
				     .flags = WRITE_AT_END,
				     .file = id_of(edge, "log"),
				     .data = slice_of_text(" two")},
		    future_begin(&future));
	assert_int_equal(future_await(edge, &future), 0);
	assert_string_equal(fetch_text(edge, "log"), "one two");
	assert_string_equal(read_text(root, "log"), "one two");
}

/* An edge's own store cannot give a record back, so its fsync would fail if the record went with the root. */
static void a_record_that_an_edge_has_seen_outlives_its_root(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *edge = add_peer(a, ROLE_EDGE);
	struct node *root = host_of(edge), *other = root == a ? a + 1 : a;

	make_file(root, "log", "");
	await_replication(root);
	append(edge, "log", "x");
	for (int n = 0; n < 99; n++) { /* After a burst, a root gathers records before it sends them. */
		run_for(a, 10);
		append(root, "log", "x");
	}
	while (inode_at(edge, "log").size < 100)
		assert_true(clock_step(&a->cluster->clock, a->cluster->clock.now + SECONDS(1)));
	node_crash(root, true);
	assert_int_equal(try_sync(edge, "log"), 0);
	assert_int_equal(inode_at(other, "log").size, 100);
}

/* Queue many seconds of updates for the edge. */
static void flood(struct node *host, int first)
{
	for (int n = first; n < first + 300; n++) {
		make_file(host, numbered(n), "");
		run_for(host, MILLISECONDS(1));
	}
}

static void a_read_waits_behind_updates_on_a_slow_link(void **state)
{
	struct node *a = scenario_begin(state, 1, DEFAULT_POLICY), *edge = add_peer(a, ROLE_EDGE);

	make_file(a, "note", "text");
	make_directory(a, "inner");
	make_file(a, "inner/name", "");
	await_replication(a);
	assert_string_equal(list_names(edge, ""), "note inner");
	a->uplink = 4 * KIB;
	flood(a, 0);
	usec start = a->cluster->clock.now;

	assert_string_equal(fetch_text(edge, "note"), "text");
	flood(a, 300);
	assert_string_equal(list_names(edge, "inner"), "name");
	assert_in_range(a->cluster->clock.now - start, SECONDS(24), SECONDS(120));
}

static void the_window_does_not_wait_for_an_edge_that_follows_the_file(void **state)
{
	struct node *a = scenario_begin(state, 1, (struct policy){.window = 4}),
		    *edge = add_peer(a, ROLE_EDGE);

	make_file(a, "log", "x");
	assert_string_equal(fetch_text(edge, "log"), "x");
	network_link(a, edge)->latency = MILLISECONDS(30);
	usec began = a->cluster->clock.now;

	for (int n = 0; n < 100; n++) {
		append(a, "log", "x");
		struct file_status status = status_at(edge, "log");

		assert_true(status.lag == UNKNOWN || (uint64_t)status.lag <= status.lag_bound);
	}
	assert_in_range(a->cluster->clock.now - began, 0, MILLISECONDS(30));
	run_for(a, SECONDS(1));
	assert_int_equal(inode_at(edge, "log").size, 101);
	assert_int_equal(status_at(edge, "log").state, STATE_CURRENT);
}

static void the_cache_keeps_to_its_size_and_spares_what_is_pinned(void **state)
{
	struct node *a = scenario_begin(state, 1, DEFAULT_POLICY);

	a->cluster->cache_size = 2 * MIB;
	struct node *edge = add_peer(a, ROLE_EDGE);

	make_directory(a, "kept");
	make_file(a, "kept/early", "x");
	fill(a, "kept/early", 0, 3 * MIB);
	make_file(a, "large", "x");
	fill(a, "large", 0, 8 * MIB);
	assert_int_equal(try_pin(edge, "kept", false), 0);
	make_directory(a, "kept/below");
	make_file(a, "kept/below/late", "text");
	for (uint64_t at = 0; at < 8 * MIB; at += MIB / 4)
		assert_int_equal(try_fetch(edge, "large", at, MIB / 4), 0);
	run_for(a, SECONDS(1));
	network_isolate(edge, true);
	assert_in_range(inode_at(edge, "large").held, 1, 2 * MIB);
	assert_int_equal(inode_at(edge, "kept/early").held, 3 * MIB);
	assert_string_equal(read_text(edge, "kept/below/late"), "text");

	assert_int_equal(try_pin(edge, "kept/early", true), -EBUSY);
	assert_int_equal(try_pin(edge, "kept", true), 0);
	assert_int_equal(try_pin(edge, "kept", true), -EALREADY);
	run_for(a, SECONDS(1));
	assert_in_range(inode_at(edge, "large").held + inode_at(edge, "kept/early").held, 1, 2 * MIB);
}

static void a_pin_passes_to_the_file_that_an_editor_saves_in_its_place(void **state)
{
	struct node *a = scenario_begin(state, 1, (struct policy){0});
	struct node *peers[] = {add_peer(a, ROLE_EDGE), add_peer(a, ROLE_PARTIAL)};

	make_file(a, "note", "old");
	await_replication(a);
	for (size_t i = 0; i < COUNT(peers); i++)
		assert_int_equal(try_pin(peers[i], "note", false), 0);
	make_file(a, "note.new", "renamed over");
	assert_int_equal(try_rename(a, "note.new", "note"), 0);
	run_for(a, SECONDS(1));
	for (size_t i = 0; i < COUNT(peers); i++)
		assert_string_equal(read_text(peers[i], "note"), "renamed over");
	assert_int_equal(try_rename(a, "note", "note~"), 0);
	make_file(a, "note", "made anew");
	run_for(a, SECONDS(1));
	for (size_t i = 0; i < COUNT(peers); i++)
		assert_string_equal(read_text(peers[i], "note"), "made anew");
}

static void a_pin_is_judged_by_its_own_files(void **state)
{
	struct node *a = scenario_begin(state, 1, DEFAULT_POLICY), *edge = add_peer(a, ROLE_EDGE);
	struct future future;

	make_file(a, "small", "text");
	make_file(a, "large", "x");
	fill(a, "large", 0, 16 * MIB);
	a->cluster->bytes_per_second = 2 * MIB;
	peer_pin(edge->peer, id_of(edge, "large"), false, future_begin(&future));
	run_for(a, SECONDS(1));
	assert_int_equal(try_pin(edge, "small", false), 0);
	assert_false(future.finished);
	network_isolate(edge, true);
	assert_int_equal(future_await(edge, &future), -EHOSTUNREACH);
	assert_int_equal(try_pin(edge, "small", false), 0);
}

static void an_edge_learns_all_holes_of_a_sparse_file_when_it_must(void **state)
{
	enum { EXTENTS = 300 };
	struct node *a = scenario_begin(state, 1, DEFAULT_POLICY);
	struct future future;

	for (const char *const *name = (const char *const[]){"sought", "pinned", NULL}; *name; name++) {
		make_file(a, *name, "x");
		for (uint64_t n = 0; n < EXTENTS; n++)
			fill(a, *name, n << 32, 1);
	}
	struct node *edge = add_peer(a, ROLE_EDGE);
	file_id sought = id_of(edge, "sought");

	assert_false(replica_knows_holes(peer_replica(edge->peer), sought));
	peer_fetch_holes(edge->peer, sought, future_begin(&future));
	assert_int_equal(future_await(edge, &future), 0);
	assert_int_equal(inode_at(edge, "sought").missing, EXTENTS);
	assert_int_equal(try_pin(edge, "pinned", false), 0);
	assert_in_range(edge->messages_sent, 1, 20 * EXTENTS);
}

static void a_file_of_many_writes_costs_a_returning_edge_no_other_file(void **state)
{
	struct node *a = scenario_begin(state, 1, DEFAULT_POLICY), *edge = add_peer(a, ROLE_EDGE);

	make_file(a, "log", "x");
	for (int n = 0; n < 1000; n++)
		append(a, "log", "x");
	make_file(a, "large", "x");
	fill(a, "large", 0, 2 * MIB);
	assert_int_equal(try_pin(edge, "", false), 0);
	stop_cleanly(edge);
	append(a, "log", "x");
	append(a, "large", "x");
	uint64_t before = a->bytes_sent;

	node_start(edge);
	run_for(a, SECONDS(2));
	assert_int_equal(inode_at(edge, "log").missing + inode_at(edge, "large").missing, 0);
	assert_in_range(a->bytes_sent - before, 1, 64 * KIB);
}

static void an_edge_keeps_a_listing_that_is_under_way(void **state)
{
	struct node *a = scenario_begin(state, 1, DEFAULT_POLICY), *edge = add_peer(a, ROLE_EDGE);
	struct future future;

	make_directory(a, "many");
	make_many(a, "many", 0, 600);
	edge->open_file = id_of(edge, "many");
	peer_fetch_entries(edge->peer, edge->open_file, 0, future_begin(&future));
	assert_int_equal(future_await(edge, &future), 0);
	uint64_t listed = inode_at(edge, "many").missing;

	edge->peer->subscription.files = UINT32_MAX;
	run_for(a, SECONDS(1));
	assert_in_range(listed, 2, 600);
	assert_int_equal(inode_at(edge, "many").missing, listed);
}

static void an_edge_forgets_unused_files_when_it_knows_too_many(void **state)
{
	struct node *a = scenario_begin(state, 1, DEFAULT_POLICY), *edge = add_peer(a, ROLE_EDGE);
	struct inode inode;

	make_file(a, "read", "text");
	make_file(a, "listed", "text");
	assert_string_equal(list_names(edge, ""), "read listed");
	assert_string_equal(fetch_text(edge, "read"), "text");
	edge->peer->subscription.files = UINT32_MAX;
	run_for(a, SECONDS(1));
	assert_int_equal(replica_stat(peer_replica(edge->peer), id_of(a, "listed"), &inode), -ESTALE);
	assert_string_equal(read_text(edge, "read"), "text");
	assert_string_equal(list_names(edge, ""), "read listed");
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		SCENARIO(an_edge_fetches_a_file_on_first_use_and_is_then_sent_its_edits),
		SCENARIO(joining_costs_an_edge_no_more_in_a_larger_volume),
		SCENARIO(reading_a_part_of_a_large_file_fetches_that_part),
		SCENARIO(a_cut_off_edge_reads_what_it_holds_and_fails_promptly_for_the_rest),
		SCENARIO(an_edge_that_returns_takes_only_the_difference),
		SCENARIO(a_write_from_an_edge_takes_effect_once_though_its_host_dies),
		SCENARIO(a_record_that_an_edge_has_seen_outlives_its_root),
		SCENARIO(a_read_waits_behind_updates_on_a_slow_link),
		SCENARIO(the_window_does_not_wait_for_an_edge_that_follows_the_file),
		SCENARIO(the_cache_keeps_to_its_size_and_spares_what_is_pinned),
		SCENARIO(a_pin_passes_to_the_file_that_an_editor_saves_in_its_place),
		SCENARIO(a_pin_is_judged_by_its_own_files),
		SCENARIO(an_edge_learns_all_holes_of_a_sparse_file_when_it_must),
		SCENARIO(a_file_of_many_writes_costs_a_returning_edge_no_other_file),
		SCENARIO(an_edge_keeps_a_listing_that_is_under_way),
		SCENARIO(an_edge_forgets_unused_files_when_it_knows_too_many),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
