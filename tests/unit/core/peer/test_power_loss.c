/* What a peer that is no keeper shows after it has lost power, while it is cut off. */
#include "scenario.h"
#include "sim/network.h"

/* Returns a fourth peer, which has "note" on its disk with the text "one". */
static struct node *begin(void **state, enum role role)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *d = add_peer(a, role);

	make_file(a, "note", "one");
	await_replication(a);
	assert_string_equal(fetch_text(d, "note"), "one");
	stop_cleanly(d);
	node_start(d);
	run_for(a, SECONDS(5));
	assert_string_equal(fetch_text(d, "note"), "one");
	assert_false(is_keeper(a, "note", d));
	return d;
}

static const char *read_after_power_loss(struct node *node)
{
	sim_disk_settings(node->disk)->loses_all_unsynced = true;
	node_crash(node, true);
	network_isolate(node, true);
	node_start(node);
	run_for(node, MILLISECONDS(100));
	return read_text(node, "note");
}

static void check_own_fsync(void **state, enum role role)
{
	struct node *d = begin(state, role);

	sim_disk_settings(d->disk)->sync_time = MILLISECONDS(200);
	append_and_sync(d, "note", " two");
	assert_string_equal(read_after_power_loss(d), "one two");
}

static void a_mirror_keeps_what_it_has_synced(void **state)
{
	check_own_fsync(state, ROLE_MIRROR);
}

static void an_edge_keeps_what_it_has_synced(void **state)
{
	check_own_fsync(state, ROLE_EDGE);
}

static void check_read(void **state, enum role role)
{
	struct node *d = begin(state, role), *a = d->cluster->nodes;

	for (int i = 0; i < 2; i++) {
		append_and_sync(a, "note", "!");
		await_replication(a);
		peer_note_read(d->peer);
		run_for(a, MILLISECONDS(150));
	}
	assert_string_equal(read_after_power_loss(d), "one!!");
}

static void a_mirror_keeps_what_was_read_there(void **state)
{
	check_read(state, ROLE_MIRROR);
}

static void an_edge_keeps_what_was_read_there(void **state)
{
	check_read(state, ROLE_EDGE);
}

static void an_fsync_succeeds_though_the_edge_that_asks_has_a_very_slow_disk(void **state)
{
	struct node *d = begin(state, ROLE_EDGE);

	append(d, "note", " one"); /* This gives it a session, which it must store. */
	usec began = d->cluster->clock.now;

	sim_disk_settings(d->disk)->sync_time = SECONDS(1000);
	append_and_sync(d, "note", " two");
	assert_in_range(d->cluster->clock.now - began, SECONDS(2), SECONDS(4));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		SCENARIO(a_mirror_keeps_what_it_has_synced),
		SCENARIO(an_edge_keeps_what_it_has_synced),
		SCENARIO(a_mirror_keeps_what_was_read_there),
		SCENARIO(an_edge_keeps_what_was_read_there),
		SCENARIO(an_fsync_succeeds_though_the_edge_that_asks_has_a_very_slow_disk),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
