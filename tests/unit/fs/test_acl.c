/* Tests how ACLs are validated, and how they map to and from a mode. */
#include "copse/fs/acl.h"

#include <linux/posix_acl.h>
#include <setjmp.h>
#include <stdarg.h>
#include <string.h>

#include <cmocka.h>

#define HEADER 2, 0, 0, 0
#define ENTRY(tag, permissions) tag, 0, permissions, 0, 0, 0, 0, 0

static const uint8_t plain[] = {HEADER, ENTRY(ACL_USER_OBJ, 6), ENTRY(ACL_GROUP_OBJ, 4), ENTRY(ACL_OTHER, 0)};
static const uint8_t extended[] = {HEADER,
				   ENTRY(ACL_USER_OBJ, 6),
				   ENTRY(ACL_USER, 7),
				   ENTRY(ACL_GROUP_OBJ, 4),
				   ENTRY(ACL_MASK, 7),
				   ENTRY(ACL_OTHER, 1)};

static void the_mask_stands_for_the_group_where_there_is_one(void **state)
{
	(void)state;
	assert_false(acl_extended(slice_of(plain, sizeof(plain))));
	assert_int_equal(acl_mode(slice_of(plain, sizeof(plain))), 0640);
	assert_true(acl_extended(slice_of(extended, sizeof(extended))));
	assert_int_equal(acl_mode(slice_of(extended, sizeof(extended))), 0671);
}

static void chmod_leaves_named_users_and_the_group_alone(void **state)
{
	const uint8_t expected[] = {HEADER,
				    ENTRY(ACL_USER_OBJ, 5),
				    ENTRY(ACL_USER, 7),
				    ENTRY(ACL_GROUP_OBJ, 4),
				    ENTRY(ACL_MASK, 0),
				    ENTRY(ACL_OTHER, 2)};
	uint8_t acl[sizeof(extended)];

	(void)state;
	acl_set_mode(memcpy(acl, extended, sizeof(acl)), sizeof(acl), 04502);
	assert_memory_equal(acl, expected, sizeof(acl));
}

static void an_acl_that_lacks_a_part_is_refused(void **state)
{
	const uint8_t no_mask[] = {HEADER, ENTRY(ACL_USER_OBJ, 6), ENTRY(ACL_USER, 7),
				   ENTRY(ACL_GROUP_OBJ, 4), ENTRY(ACL_OTHER, 0)};

	(void)state;
	assert_false(acl_valid(slice_of(no_mask, sizeof(no_mask))));
	for (size_t size = 0; size <= sizeof(extended); size++)
		assert_int_equal(acl_valid(slice_of(extended, size)), size == sizeof(extended));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(the_mask_stands_for_the_group_where_there_is_one),
		cmocka_unit_test(chmod_leaves_named_users_and_the_group_alone),
		cmocka_unit_test(an_acl_that_lacks_a_part_is_refused),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
