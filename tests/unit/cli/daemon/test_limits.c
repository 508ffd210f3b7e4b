/* The limits of docs/limits.md that are too large to reach on a mount. The figures are that page's. */
#include "core/model/decree.h"
#include "fs/holders.h"

#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

#include <cmocka.h>

static int found(void **state)
{
	*state = decree_found(&(struct volume){.policy.shadows = 2}, &(struct profile){.name = "founder"});
	return 0;
}

static int forget(void **state)
{
	view_free(*state);
	return 0;
}

static int admit(struct view *view, uint32_t number)
{
	struct decree invite = {.kind = DECREE_INVITE, .invitation = {.issuer = 1, .uses = UINT32_MAX}};
	struct decree decree = {.kind = DECREE_ADMIT, .invitation = invite.invitation};

	assert_true(decree_enact(view, &invite) >= 0);
	snprintf(decree.profile.name, sizeof(decree.profile.name), "%u", number);
	memcpy(decree.profile.key, &number, sizeof(number));
	return decree_enact(view, &decree);
}

static void a_volume_has_4096_peers_counting_those_removed(void **state)
{
	for (uint32_t number = 2; number <= 4096; number++)
		assert_int_equal(admit(*state, number), 1);
	view_member(*state, 2)->state = MEMBER_REMOVED;
	assert_int_equal(admit(*state, 4097), -ENOSPC);
}

static void a_volume_has_5_voters_and_with_more_shadows_7(void **state)
{
	struct view *view = *state;

	for (uint32_t number = 2; number <= 20; number++) {
		assert_int_equal(admit(*state, number), 1);
		view_member(*state, number)->state = MEMBER_UP;
	}
	assert_int_equal(view_seats(view), 5);
	view->volume.policy.shadows = SHADOWS_MAX;
	assert_int_equal(view_seats(view), 7);
}

static void a_volume_has_8192_streams(void **state)
{
	struct decree decree = {.kind = DECREE_STREAM, .peer = 1};

	for (decree.policy.window = 2; decree.policy.window <= 8192; decree.policy.window++)
		assert_int_equal(decree_enact(*state, &decree), 1);
	assert_int_equal(decree_enact(*state, &decree), -ENOSPC);
}

static void a_host_has_65536_lock_holders(void **state)
{
	struct holders *holders = holders_new(NULL, NULL);

	(void)state;
	for (file_id file = 1; file <= 65536; file++)
		assert_non_null(holders_get(holders, file, LOCK_SPACE_FLOCK, 1, 0));
	assert_null(holders_get(holders, 1, LOCK_SPACE_FLOCK, 2, 0));
	holders_update(holders, holders_find(holders, 2, LOCK_SPACE_FLOCK, 1));
	assert_non_null(holders_get(holders, 1, LOCK_SPACE_FLOCK, 2, 0));
	holders_free(holders);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_setup_teardown(a_volume_has_4096_peers_counting_those_removed, found,
						forget),
		cmocka_unit_test_setup_teardown(a_volume_has_5_voters_and_with_more_shadows_7, found, forget),
		cmocka_unit_test_setup_teardown(a_volume_has_8192_streams, found, forget),
		cmocka_unit_test(a_host_has_65536_lock_holders),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
