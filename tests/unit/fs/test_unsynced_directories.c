/* Tests which directories report a lost change, and how often. */
#include "fs/unsynced_directories.h"

#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

enum { DOCS = 7, MAIL, MUSIC };

static void a_loss_is_reported_once_and_only_for_changed_directories(void **state)
{
	struct unsynced_directories directories = {0};

	(void)state;
	unsynced_directories_add(&directories, DOCS, 0, 0);
	assert_false(unsynced_directories_take_loss(&directories, DOCS, 0));
	unsynced_directories_add(&directories, MAIL, 1, 1);
	assert_false(unsynced_directories_take_loss(&directories, MAIL, 1));
	assert_false(unsynced_directories_take_loss(&directories, MUSIC, 1));
	assert_true(unsynced_directories_take_loss(&directories, DOCS, 1));
	assert_false(unsynced_directories_take_loss(&directories, DOCS, 1));
	unsynced_directories_clear(&directories);
}

static void an_fsync_covers_only_the_changes_that_had_ended_when_it_began(void **state)
{
	struct unsynced_directories directories = {0};

	(void)state;
	unsynced_directories_add(&directories, DOCS, 0, 0);
	unsynced_directories_add(&directories, MAIL, 0, 0);
	uint64_t began = directories.changes;

	unsynced_directories_add(&directories, DOCS, 0, 0);
	unsynced_directories_note_sync(&directories, began, 0);
	assert_false(unsynced_directories_take_loss(&directories, MAIL, 1));
	assert_true(unsynced_directories_take_loss(&directories, DOCS, 1));
	unsynced_directories_clear(&directories);
}

static void later_changes_and_syncs_hide_no_loss(void **state)
{
	struct unsynced_directories directories = {0};

	(void)state;
	unsynced_directories_add(&directories, DOCS, 0, 0);
	unsynced_directories_note_sync(&directories, directories.changes, 1);
	unsynced_directories_add(&directories, DOCS, 1, 1);
	unsynced_directories_note_sync(&directories, directories.changes, 1);
	assert_true(unsynced_directories_take_loss(&directories, DOCS, 1));
	unsynced_directories_clear(&directories);
}

static void a_change_that_was_under_way_during_a_loss_may_be_lost(void **state)
{
	struct unsynced_directories directories = {0};

	(void)state;
	unsynced_directories_add(&directories, DOCS, 0, 1);
	assert_true(unsynced_directories_take_loss(&directories, DOCS, 1));
	unsynced_directories_clear(&directories);
}

static void many_directories_make_an_fsync_due_and_many_changes_do_not(void **state)
{
	struct unsynced_directories directories = {0};
	unsigned due = 0;

	(void)state;
	for (file_id i = 0; i < 3 * UNSYNCED_DIRECTORIES_PER_SYNC; i++)
		assert_false(unsynced_directories_add(&directories, DOCS + i % 2, 0, 0));
	for (file_id i = 0; i < 3 * UNSYNCED_DIRECTORIES_PER_SYNC; i++)
		due += unsynced_directories_add(&directories, MUSIC + i, 0, 0);
	assert_int_equal(due, 3);
	unsynced_directories_note_sync(&directories, directories.changes, 0);
	assert_null(directories.unsynced);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_loss_is_reported_once_and_only_for_changed_directories),
		cmocka_unit_test(an_fsync_covers_only_the_changes_that_had_ended_when_it_began),
		cmocka_unit_test(later_changes_and_syncs_hide_no_loss),
		cmocka_unit_test(a_change_that_was_under_way_during_a_loss_may_be_lost),
		cmocka_unit_test(many_directories_make_an_fsync_due_and_many_changes_do_not),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
