/* Tests the saving of the view beside a store, and the raising of the store's format. */
#include "cli/daemon/refill.h"
#include "core/model/command.h"

#include <fcntl.h>
#include <ftw.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cmocka.h>

static struct {
	char path[sizeof("/tmp/copse-refill.XXXXXX")];
	struct store *store;
	struct view *view;
	struct refill_state state;
} fixture;

static int set_up(void **unused)
{
	char error[STORE_ERROR_MAX];

	(void)unused;
	stpcpy(fixture.path, "/tmp/copse-refill.XXXXXX");
	assert_non_null(mkdtemp(fixture.path));
	fixture.view =
		view_bootstrap(&(struct volume){.policy.shadows = 2}, &(struct profile){.name = "founder"});
	fixture.view->level = LEVEL_2;
	fixture.state = (struct refill_state){0};
	return store_open(fixture.path, true, &fixture.store, error);
}

static int remove_entry(const char *path, const struct stat *info, int kind, struct FTW *place)
{
	(void)info, (void)kind, (void)place;
	return remove(path);
}

static int tear_down(void **unused)
{
	(void)unused;
	view_free(fixture.view);
	return nftw(fixture.path, remove_entry, 4, FTW_DEPTH | FTW_PHYS);
}

static void save(void)
{
	refill_save_view(fixture.store, fixture.view, &fixture.state);
}

static void assert_format(const char *expected)
{
	char text[32] = "";
	int fd = openat(store_directory_fd(fixture.store), "format", O_RDONLY);

	assert_true(read(fd, text, sizeof(text) - 1) > 0);
	assert_string_equal(text, expected);
	close(fd);
}

static void close_and_assert_view_saved(void)
{
	assert_int_equal(store_close(fixture.store), 0);
	struct buffer *saved = store_read_bootstrap_peers(fixture.path, BOOTSTRAP_MEMBERS);
	struct buffer *expected = view_encode(fixture.view);

	assert_true(saved && slice_equal(buffer_slice(saved), buffer_slice(expected)));
	buffer_unref(saved);
	buffer_unref(expected);
}

static void the_format_rises_to_the_level_and_the_view_is_saved(void **state)
{
	(void)state;
	save();
	refill_finish_save(&fixture.state);
	assert_format("copse store 2\n");
	close_and_assert_view_saved();
}

/* Opening a named pipe hangs until it has a reader, and the write to it then fails. */
static void a_raise_that_hangs_holds_up_no_caller_and_one_that_fails_is_tried_again(void **state)
{
	int directory = store_directory_fd(fixture.store);

	(void)state;
	assert_int_equal(mkfifoat(directory, "format.next", 0600), 0);
	save();
	fixture.view->index++;
	fixture.view->members[0].session = ++fixture.view->last_session;
	save();
	assert_null(store_read_bootstrap_peers(fixture.path, BOOTSTRAP_MEMBERS));
	int reader = openat(directory, "format.next", O_RDONLY | O_NONBLOCK);

	refill_finish_save(&fixture.state);
	close(reader);
	assert_format("copse store 1\n");
	assert_int_equal(unlinkat(directory, "format.next", 0), 0);
	save();
	refill_finish_save(&fixture.state);
	assert_format("copse store 2\n");
	close_and_assert_view_saved();
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_setup_teardown(the_format_rises_to_the_level_and_the_view_is_saved, set_up,
						tear_down),
		cmocka_unit_test_setup_teardown(
			a_raise_that_hangs_holds_up_no_caller_and_one_that_fails_is_tried_again, set_up,
			tear_down),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
