/* Tests which locks a change relies on. */
#include "fs/lock_holders.h"

#include <setjmp.h>
#include <stdarg.h>
#include <unistd.h>

#include <cmocka.h>

enum { NOTE = 7, LOCK_FILE = 8, UNLOCKED_FILE = 9, HANDLE = 3 };

/* In these tests a holder's `owner` is also its lock status. */
static enum lock_status lock_status_of(void *context, const struct lock_holder *holder)
{
	(void)context;
	return holder->space == LOCK_SPACE_HOST ? LOCKS_LOST : (enum lock_status)holder->owner;
}

static int set_up(void **state)
{
	*state = lock_holders_new(lock_status_of, NULL);
	return 0;
}

static int tear_down(void **state)
{
	lock_holders_free(*state);
	return 0;
}

static struct lock_holder *hold(struct lock_holders *holders, file_id file, enum lock_status status,
				bool exclusive)
{
	struct lock_holder *holder = lock_holders_get(holders, file, LOCK_SPACE_FCNTL, status, getpid());

	ranges_add(&holder->held, (struct range){0, 0});
	holder->exclusive = exclusive;
	holder->handle = HANDLE;
	lock_holders_update(holders, holder);
	return holder;
}

static void a_process_relies_on_its_locks_in_any_file_until_it_unlocks(void **state)
{
	struct lock_holder *lost = hold(*state, LOCK_FILE, LOCKS_LOST, true);

	hold(*state, NOTE, LOCKS_HELD, false);
	assert_int_equal(lock_holders_worst_status(*state, getpid(), NOTE, 0), LOCKS_LOST);
	assert_int_equal(lock_holders_worst_status(*state, getpid(), UNLOCKED_FILE, 0), LOCKS_LOST);
	ranges_clear(&lost->held);
	lock_holders_update(*state, lost);
	assert_null(lock_holders_of_file(*state, LOCK_FILE));
	assert_int_equal(lock_holders_worst_status(*state, getpid(), UNLOCKED_FILE, 0), LOCKS_HELD);
}

static void a_file_with_an_exclusive_lock_of_its_own_relies_on_no_other(void **state)
{
	hold(*state, LOCK_FILE, LOCKS_LOST, true);
	hold(*state, NOTE, LOCKS_HELD, true);
	assert_int_equal(lock_holders_worst_status(*state, getpid(), NOTE, 0), LOCKS_HELD);
	assert_int_equal(lock_holders_worst_status(*state, getpid(), LOCK_FILE, 0), LOCKS_LOST);
}

static void another_process_relies_on_a_lock_only_through_its_handle(void **state)
{
	hold(*state, NOTE, LOCKS_RENEWING, true);
	assert_int_equal(lock_holders_worst_status(*state, getppid(), NOTE, HANDLE), LOCKS_RENEWING);
	assert_int_equal(lock_holders_worst_status(*state, getppid(), NOTE, HANDLE + 1), LOCKS_NONE);
	assert_int_equal(lock_holders_worst_status(*state, 0, NOTE, ANY_HANDLE), LOCKS_RENEWING);
	assert_int_equal(lock_holders_worst_status(*state, 0, UNLOCKED_FILE, ANY_HANDLE), LOCKS_NONE);
}

static void a_lock_is_lost_with_the_claim_of_its_host(void **state)
{
	hold(*state, NOTE, LOCKS_HELD, true);
	lock_holders_get(*state, NOTE, LOCK_SPACE_HOST, 0, 0);
	assert_int_equal(lock_holders_worst_status(*state, getpid(), UNLOCKED_FILE, 0), LOCKS_LOST);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_setup_teardown(a_process_relies_on_its_locks_in_any_file_until_it_unlocks,
						set_up, tear_down),
		cmocka_unit_test_setup_teardown(a_file_with_an_exclusive_lock_of_its_own_relies_on_no_other,
						set_up, tear_down),
		cmocka_unit_test_setup_teardown(another_process_relies_on_a_lock_only_through_its_handle,
						set_up, tear_down),
		cmocka_unit_test_setup_teardown(a_lock_is_lost_with_the_claim_of_its_host, set_up, tear_down),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
