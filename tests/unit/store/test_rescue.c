/* Tests the saving of files under rescued/. */
#include "fixture.h"

#include <errno.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/stat.h>

/* Returns 0, or why the file was not saved. */
static int64_t rescue(struct fixture *fixture, const char *path, uint32_t mode, uint64_t offset,
		      const char *text)
{
	struct rescue *file = store_rescue_open(fixture->store, path, mode, 2 * offset + strlen(text));
	int64_t backlog, error = 0;

	assert_true(store_rescue_backlog(fixture->store) > 0);
	store_rescue_write(fixture->store, file, offset, slice_of_text(text));
	store_rescue_close(fixture->store, file);
	while ((backlog = store_rescue_backlog(fixture->store)) != 0) {
		if (backlog < 0)
			error = backlog;
		else
			fixture_await_wake(fixture);
	}
	return error;
}

static void files_keep_their_paths_holes_and_modes_but_no_set_id_bits(void **state)
{
	struct fixture *fixture = *state;

	assert_int_equal(rescue(fixture, "a/b/tool", S_IFREG | 06751, 0, "text"), 0);
	assert_int_equal(rescue(fixture, "a/sparse", S_IFREG | 0600, 100 * MIB, "middle"), 0);
	assert_int_equal(rescue(fixture, "link", S_IFLNK | 0777, 0, "a/b/tool"), 0);
	assert_int_equal(store_rescued_files(fixture->store), 3);
	assert_true(fixture_shell(
		fixture, "cd store/rescued; test $(ls | wc -l) = 1; cd *\n"
			 "test $(cat a/b/tool) = text; test $(stat -c %a a/b/tool) = 751\n"
			 "test $(readlink link) = a/b/tool\n"
			 "test $(stat -c %s a/sparse) = 209715206; test $(stat -c %b a/sparse) -lt 2048"));
}

static void rescue_beyond_the_largest_file(struct fixture *fixture)
{
	assert_int_equal(setrlimit(RLIMIT_FSIZE, &(struct rlimit){2048 * MIB, 2048 * MIB}), 0);
	assert_int_equal(rescue(fixture, "huge", S_IFREG | 0600, (1ULL << 61) + 5, "far"), 0);
}

static void a_file_that_is_too_large_for_the_file_system_is_saved_in_parts(void **state)
{
	fixture_close(*state);
	fixture_crash_after(*state, rescue_beyond_the_largest_file);
	assert_true(fixture_shell(*state, "cd store/rescued/*; test -e huge && "
					  "test $(tail -c +6 huge.1.from-2305843009213693952) = far"));
}

static void a_path_that_is_rescued_twice_keeps_both_contents(void **state)
{
	struct fixture *fixture = *state;

	assert_int_equal(rescue(fixture, "note", S_IFREG | 0600, 0, "one"), 0);
	assert_int_equal(rescue(fixture, "note", S_IFREG | 0600, 0, "two"), 0);
	assert_true(fixture_shell(fixture, "cat store/rescued/*/note | grep -Eqx 'onetwo|twoone'"));
}

static void nothing_is_written_through_a_link_or_above_the_event(void **state)
{
	struct fixture *fixture = *state;

	assert_int_equal(rescue(fixture, "door", S_IFLNK | 0777, 0, fixture->scratch), 0);
	assert_int_equal(rescue(fixture, "door/file", S_IFREG | 0600, 0, "inside"), 0);
	assert_int_equal(rescue(fixture, "../../../file", S_IFREG | 0600, 0, "outside"), -EINVAL);
	assert_int_equal(rescue(fixture, "/file", S_IFREG | 0600, 0, "outside"), -EINVAL);
	assert_true(fixture_shell(fixture, "test ! -e file; test $(cat $(find . -name file)) = inside"));
}

static void the_count_survives_a_restart_and_follows_what_the_user_clears(void **state)
{
	struct fixture *fixture = *state;

	assert_int_equal(rescue(fixture, "a/one", S_IFREG | 0600, 0, "text"), 0);
	assert_int_equal(rescue(fixture, "a/two", S_IFREG | 0600, 0, "text"), 0);
	assert_true(fixture_shell(fixture, "rm -r store/rescued"));
	assert_int_equal(rescue(fixture, "a/three", S_IFREG | 0600, 0, "text"), 0);
	fixture_reopen(fixture);
	assert_int_equal(store_rescued_files(fixture->store), 1);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		STORE_TEST(files_keep_their_paths_holes_and_modes_but_no_set_id_bits),
		STORE_TEST(a_file_that_is_too_large_for_the_file_system_is_saved_in_parts),
		STORE_TEST(a_path_that_is_rescued_twice_keeps_both_contents),
		STORE_TEST(nothing_is_written_through_a_link_or_above_the_event),
		STORE_TEST(the_count_survives_a_restart_and_follows_what_the_user_clears),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
