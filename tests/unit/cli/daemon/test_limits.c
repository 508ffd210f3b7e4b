/* Tests the limits in docs/limits.md that are too large to reach on a mount. The figures are that page's. */
#include "core/model/command.h"
#include "fs/lock_holders.h"

#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include <cmocka.h>

static int found_view(void **state)
{
	*state = view_bootstrap(&(struct volume){.policy.shadows = 2}, &(struct profile){.name = "founder"});
	return 0;
}

static int free_view(void **state)
{
	view_free(*state);
	return 0;
}

static int admit(struct view *view, uint32_t number)
{
	struct command invite = {.kind = COMMAND_INVITE, .invitation = {.issuer = 1, .uses = UINT32_MAX}};
	struct command command = {.kind = COMMAND_ADMIT, .invitation = invite.invitation};

	assert_true(command_apply(view, &invite) >= 0);
	snprintf(command.profile.name, sizeof(command.profile.name), "%u", number);
	memcpy(command.profile.key, &number, sizeof(number));
	return command_apply(view, &command);
}

static void a_volume_has_4096_members_not_counting_those_removed(void **state)
{
	for (uint32_t number = 2; number <= 4096; number++)
		assert_int_equal(admit(*state, number), 1);
	assert_int_equal(admit(*state, 4097), -ENOSPC);
	view_member(*state, 2)->state = MEMBER_REMOVED;
	assert_int_equal(admit(*state, 4097), 1);
	assert_string_equal(view_name(*state, 2), "4097");
}

static void a_volume_has_5_voters_and_with_more_shadows_7(void **state)
{
	struct view *view = *state;

	for (uint32_t number = 2; number <= 20; number++) {
		assert_int_equal(admit(*state, number), 1);
		view_member(*state, number)->state = MEMBER_UP;
	}
	assert_int_equal(view_voters_wanted(view), 5);
	view->volume.policy.shadows = SHADOWS_MAX;
	assert_int_equal(view_voters_wanted(view), 7);
}

static void a_volume_has_8192_streams(void **state)
{
	struct command command = {.kind = COMMAND_ADD_STREAM, .peer = 1};

	for (command.policy.window = 2; command.policy.window <= 8192; command.policy.window++)
		assert_int_equal(command_apply(*state, &command), 1);
	assert_int_equal(command_apply(*state, &command), -ENOSPC);
}

static void a_host_has_65536_lock_holders(void **state)
{
	struct lock_holders *holders = lock_holders_new(NULL, NULL);

	(void)state;
	for (file_id file = 1; file <= 65536; file++)
		assert_non_null(lock_holders_get(holders, file, LOCK_SPACE_FLOCK, 1, 0));
	assert_null(lock_holders_get(holders, 1, LOCK_SPACE_FLOCK, 2, 0));
	lock_holders_update(holders, lock_holders_find(holders, 2, LOCK_SPACE_FLOCK, 1));
	assert_non_null(lock_holders_get(holders, 1, LOCK_SPACE_FLOCK, 2, 0));
	lock_holders_free(holders);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_setup_teardown(a_volume_has_4096_members_not_counting_those_removed,
						found_view, free_view),
		cmocka_unit_test_setup_teardown(a_volume_has_5_voters_and_with_more_shadows_7, found_view,
						free_view),
		cmocka_unit_test_setup_teardown(a_volume_has_8192_streams, found_view, free_view),
		cmocka_unit_test(a_host_has_65536_lock_holders),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
