/* Tests of ephemeral files, which are those of lifetime `mount`. */
#include "scenario.h"

#include <errno.h>
#include <stdio.h>
#include <sys/stat.h>

#define LIFETIME POLICY_PREFIX "lifetime"
#define DENSITY POLICY_PREFIX "density"

static struct node *begin(void **state, size_t peers, enum role role)
{
	struct node *a = scenario_begin_as(state, peers, DEFAULT_POLICY, role);

	make_directory(a, "alive");
	assert_int_equal(try_policy(a, "alive", LIFETIME, "mount"), 0);
	await_replication(a);
	return a;
}

static void a_file_goes_when_its_writer_stops_or_crashes(void **state)
{
	struct node *a = begin(state, 4, ROLE_MIRROR), *b = a + 1, *c = a + 2, *edge = add_peer(a, ROLE_EDGE);

	make_file(a, "alive/a", "x");
	make_file(b, "alive/b", "x");
	make_file(c, "alive/c", "x");
	make_file(edge, "alive/edge", "x");
	make_directory(b, "alive/directory");
	append(b, "alive/c", "y");
	stop_cleanly(b);
	run_for(a, MILLISECONDS(100));
	assert_string_equal(list_names(c, "alive"), "a c edge directory");
	node_crash(a, true);
	node_crash(edge, true);
	run_for(a, SECONDS(4));
	assert_string_equal(list_names(c, "alive"), "c directory");
	node_start(a);
	node_start(edge);
	run_for(a, SECONDS(4));
	assert_string_equal(list_names(a, "alive"), "c directory");
	assert_string_equal(list_names(edge, "alive"), "c directory");
}

static void a_lone_peer_starts_without_the_files_of_its_last_mount(void **state)
{
	struct node *a = begin(state, 1, ROLE_MIRROR);

	make_file(a, "alive/a", "x");
	assert_int_equal(try_sync(a, "alive/a"), 0);
	stop_cleanly(a);
	node_start(a);
	assert_int_equal(await_scope(a, WAIT_SETTLED), 0);
	assert_int_equal(id_of(a, "alive/a"), 0);
}

static void cut_off_and_return(struct node *a, struct node *writer)
{
	make_file(writer, "alive/service", "port 80");
	make_file(writer, "alive/leader", "first");
	make_file(writer, "alive/moved", "x");
	assert_int_equal(try_rename(writer, "alive/moved", "moved"), 0);
	await_replication(writer);
	network_isolate(writer, true);
	run_for(a, SECONDS(5));
	assert_string_equal(list_names(a, "alive"), "");
	make_file(a, "alive/leader", "second");
	network_heal(a->cluster);
	run_for(a, SECONDS(5));
	assert_string_equal(read_text(a, "alive/service"), "port 80");
	assert_string_equal(fetch_text(writer, "alive/leader"), "second");
	assert_string_equal(list_names(a, ""), "alive moved");
	stop_cleanly(writer);
	run_for(a, SECONDS(1));
	assert_string_equal(list_names(a, ""), "alive");
	assert_string_equal(list_names(a, "alive"), "leader");
}

static void a_writer_that_was_cut_off_makes_its_files_again_where_the_names_are_free(void **state)
{
	struct node *a = begin(state, 3, ROLE_MIRROR);

	cut_off_and_return(a, a + 2);
}

static void an_edge_that_was_cut_off_makes_its_files_again_too(void **state)
{
	struct node *a = begin(state, 3, ROLE_MIRROR);

	cut_off_and_return(a, add_peer(a, ROLE_EDGE));
}

static void a_file_that_another_peer_takes_over_blocks_the_recreation_of_no_other(void **state)
{
	struct node *a = begin(state, 3, ROLE_MIRROR), *writer = add_peer(a, ROLE_EDGE);

	make_file(writer, "alive/service", "port 80");
	make_file(writer, "alive/taken", "x");
	network_isolate(writer, true);
	assert_int_equal(try_policy(a, "alive/taken", LIFETIME, "forever"), 0);
	run_for(a, SECONDS(5));
	network_heal(a->cluster);
	run_for(a, SECONDS(5));
	assert_string_equal(list_names(a, "alive"), "taken service");
}

static void a_file_can_be_given_a_lifetime_of_its_own(void **state)
{
	struct node *a = begin(state, 3, ROLE_MIRROR), *b = a + 1;

	make_file(b, "alive/stays", "x");
	make_file(b, "goes", "x");
	assert_int_equal(try_policy(b, "alive/stays", LIFETIME, "Forever\n"), 0);
	assert_int_equal(try_policy(b, "goes", LIFETIME, "mount"), 0);
	stop_cleanly(b);
	run_for(a, SECONDS(1));
	assert_string_equal(list_names(a, ""), "alive");
	assert_string_equal(list_names(a, "alive"), "stays");
}

/* Returns the percentage that exist of the copies that peers other than the keepers could hold. */
static unsigned percent_held(struct node *a, int files)
{
	unsigned held = 0, possible = 0;
	char path[32];

	run_for(a, SECONDS(3));
	for (int n = 0; n < files; n++) {
		(void)snprintf(path, sizeof(path), "alive/%d", n);
		for (struct node *node = a; node < a + a->cluster->count; node++) {
			bool keeper = config_has_keeper(
				view_stream_config(peer_view(a->peer), inode_at(a, path).stream), node->id);

			possible += !keeper;
			held += !keeper && !inode_at(node, path).missing;
		}
	}
	assert_int_not_equal(possible, 0);
	return 100 * held / GREATER(possible, 1);
}

static void density_can_be_raised_and_lowered_and_holds_for_joiners(void **state)
{
	enum { FILES = 40 };
	struct node *a = begin(state, 7, ROLE_PARTIAL);
	char path[32];

	assert_int_equal(try_policy(a, "alive", DENSITY, "0.5"), 0);
	for (int n = 0; n < FILES; n++) {
		(void)snprintf(path, sizeof(path), "alive/%d", n);
		make_file(a, path, "x");
	}
	assert_in_range(percent_held(a, FILES), 35, 65);
	assert_int_equal(try_policy(a, "alive", DENSITY, "1"), 0);
	add_peer(a, ROLE_PARTIAL);
	assert_int_equal(percent_held(a, FILES), 100);
	assert_int_equal(try_policy(a, "alive", DENSITY, "10%"), 0);
	assert_in_range(percent_held(a, FILES), 2, 20);
}

static void densities_are_read_as_people_type_them(void **state)
{
	static const char *const good[][2] = {{"0", "0"},
					      {"1", "1"},
					      {"1.000", "1"},
					      {".25", "0.25"},
					      {" 12.5 %\n", "0.125"},
					      {"100%", "1"},
					      {"0.000001", "0.000001"}};
	static const char *const bad[] = {"",   ".",     "%",   "2",    "1.01",      "101%",
					  "-1", "0.1.2", "0,5", "1e-3", "0.0000001", "99999999999999999999"};
	struct node *a = scenario_begin(state, 1, DEFAULT_POLICY);
	char text[POLICY_TEXT_MAX];

	for (size_t i = 0; i < COUNT(good); i++) {
		assert_int_equal(try_policy(a, "", DENSITY, good[i][0]), 0);
		assert_int_equal(status_of_policy(a->peer, TOP_DIRECTORY, slice_of_text("density"), text), 0);
		assert_string_equal(text, good[i][1]);
	}
	for (size_t i = 0; i < COUNT(bad); i++)
		assert_int_equal(try_policy(a, "", DENSITY, bad[i]), -EINVAL);
	assert_int_equal(try_policy(a, "", LIFETIME, "session"), -EINVAL);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		SCENARIO(a_file_goes_when_its_writer_stops_or_crashes),
		SCENARIO(a_lone_peer_starts_without_the_files_of_its_last_mount),
		SCENARIO(a_writer_that_was_cut_off_makes_its_files_again_where_the_names_are_free),
		SCENARIO(an_edge_that_was_cut_off_makes_its_files_again_too),
		SCENARIO(a_file_that_another_peer_takes_over_blocks_the_recreation_of_no_other),
		SCENARIO(a_file_can_be_given_a_lifetime_of_its_own),
		SCENARIO(density_can_be_raised_and_lowered_and_holds_for_joiners),
		SCENARIO(densities_are_read_as_people_type_them),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
