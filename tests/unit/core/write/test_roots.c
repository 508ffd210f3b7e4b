/* Tests of where files are rooted, and of changes that concern several roots. */
#include "core/peer/peer_state.h"
#include "scenario.h"

#include <errno.h>

static void one_save_never_moves_a_root_and_a_busy_writer_does(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *b = a + 1;

	make_file(a, "note", "");
	await_replication(a);
	for (uint64_t block = 0; block < 500; block++)
		fill(b, "note", block * 100, 100);
	run_for(a, SECONDS(1));
	assert_int_equal(status_at(b, "note").root, a->id);
	uint64_t epoch = status_at(b, "note").epoch;

	for (int i = 0; i < 100; i++)
		append(b, "note", "line");
	run_for(a, SECONDS(1));
	assert_int_equal(status_at(a, "note").root, b->id);
	assert_true(status_at(a, "note").epoch > epoch);
}

static void a_root_does_not_flap_between_two_writers(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *b = a + 1, *c = a + 2;

	make_file(a, "log", "");
	await_replication(a);
	uint64_t epoch = status_at(a, "log").epoch;

	for (int i = 0; i < 2000; i++)
		append(i / 100 % 2 ? b : c, "log", "line");
	assert_in_range(status_at(a, "log").epoch, epoch, epoch + 1);
}

static void a_file_keeps_its_root_when_it_is_renamed(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *b = a + 1, *c = a + 2;

	make_directory(a, "from");
	make_directory(b, "to");
	await_replication(c);
	make_file(c, "from/note", "text");
	assert_int_equal(try_rename(c, "from/note", "to/note"), 0);
	await_replication(a);
	assert_string_equal(read_text(a, "to/note"), "text");
	assert_string_equal(read_text(a, "from/note"), "(none)");
	assert_int_equal(status_at(a, "to/note").root, c->id);
}

static void of_two_crossed_renames_exactly_one_succeeds(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *b = a + 1, *c = a + 2;
	struct future first;

	make_directory(b, "x");
	make_directory(c, "y");
	await_replication(a);
	peer_change(b->peer,
		    &(struct change){.kind = CHANGE_RENAME,
				     .from = TOP_DIRECTORY,
				     .from_name = slice_of_text("x"),
				     .file = id_of(b, "y"),
				     .name = slice_of_text("x")},
		    future_begin(&first));
	node_schedule_run(b);
	int second = try_rename(c, "y", "x/y");

	assert_int_equal((future_await(b, &first) == 0) + (second == 0), 1);
	await_replication(a);
	assert_true(id_of(a, "x/y") || id_of(a, "y/x"));
}

static void a_policy_is_inherited_and_reaches_the_files_that_exist(void **state)
{
	struct node *a = scenario_begin(state, 4, DEFAULT_POLICY), *b = a + 1, *d = a + 3;

	make_directory(a, "top");
	make_directory(a, "top/inner");
	make_file(a, "top/inner/old", "");
	make_file(a, "outside", "");
	await_replication(a);
	assert_int_equal(try_policy(b, "top", POLICY_PREFIX "shadows", " 1\n"), 0);
	assert_int_equal(try_policy(b, "top", POLICY_PREFIX "root", "P4"), 0);
	make_file(b, "top/inner/new", "");
	run_for(a, SECONDS(5));
	for (const char *const *path = (const char *[]){"top", "top/inner/old", "top/inner/new", NULL}; *path;
	     path++) {
		assert_int_equal(status_at(a, *path).root, d->id);
		assert_int_equal(status_at(a, *path).shadow_count, 1);
	}
	assert_int_equal(status_at(a, "outside").root, a->id);
	assert_int_equal(status_at(a, "outside").shadow_count, 2);
}

static void a_bad_policy_is_refused(void **state)
{
	struct node *a = scenario_begin(state, 1, DEFAULT_POLICY);

	assert_int_equal(try_policy(a, "", POLICY_PREFIX "degree", "0"), -EINVAL);
	assert_int_equal(try_policy(a, "", POLICY_PREFIX "degree", "4294967298"), -EINVAL);
	assert_int_equal(try_policy(a, "", POLICY_PREFIX "shadows", "auto"), -EINVAL);
	assert_int_equal(try_policy(a, "", POLICY_PREFIX "window", "-1"), -EINVAL);
	assert_int_equal(try_policy(a, "", POLICY_PREFIX "root", "stranger"), -EINVAL);
	assert_int_equal(try_policy(a, "", POLICY_PREFIX "colour", "1"), -EINVAL);
	assert_int_equal(try_policy(a, "", POLICY_PREFIX "window", "AUTO"), 0);
}

/* The mount gives a call up for a signal only once it has not advanced for some time. */
static void an_fsync_advances_while_the_others_are_heard_though_the_lease_has_lapsed(void **state)
{
	struct node *a = scenario_begin(state, 3, DEFAULT_POLICY), *b = a + 1;
	struct future future;

	make_file(b, "note", "");
	await_replication(b);
	b->uplink = 256 * KIB;
	b->uplink_queue = SECONDS(3);
	fill(b, "note", 0, MIB);
	peer_fsync(b->peer, id_of(b, "note"), future_begin(&future));
	run_for(a, MILLISECONDS(2500));
	assert_false(future.finished || lease_valid(&b->peer->leases));
	assert_in_range(b->world.now(&b->world) - future.call.last_progress, 0, MILLISECONDS(500));

	network_isolate(b, true);
	run_for(a, SECONDS(4));
	assert_false(future.finished);
	assert_in_range(b->world.now(&b->world) - future.call.last_progress, SECONDS(2), SECONDS(5));
	assert_int_equal(future_await(b, &future), -EIO);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		SCENARIO(one_save_never_moves_a_root_and_a_busy_writer_does),
		SCENARIO(a_root_does_not_flap_between_two_writers),
		SCENARIO(a_file_keeps_its_root_when_it_is_renamed),
		SCENARIO(of_two_crossed_renames_exactly_one_succeeds),
		SCENARIO(a_policy_is_inherited_and_reaches_the_files_that_exist),
		SCENARIO(a_bad_policy_is_refused),
		SCENARIO(an_fsync_advances_while_the_others_are_heard_though_the_lease_has_lapsed),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
