/* Tests how this release answers the handshake messages of others. The bytes are spelled out, as they must
 * never change. */
#include "net/handshake.h"

#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

#define VOLUME "0123456789abcdef"
#define BYTES(literal) slice_of(literal, sizeof(literal) - 1)

static enum handshake_refusal answer_to(struct slice bytes)
{
	struct buffer *message = buffer_of(bytes);
	struct handshake_message handshake;

	assert_true(handshake_decode(message, &handshake));
	buffer_unref(message);
	return handshake_mismatch(&handshake, (const uint8_t *)VOLUME);
}

static void a_hello_of_this_release_is_taken(void **state)
{
	(void)state;
	assert_int_equal(answer_to(BYTES("\0\1\1" VOLUME "\7\0")), REFUSAL_NONE);
}

static void a_later_release_that_still_speaks_this_version_is_taken(void **state)
{
	(void)state;
	assert_int_equal(answer_to(BYTES("\0\1\x09" VOLUME "\7\0")), REFUSAL_NONE);
}

static void a_release_with_no_version_in_common_is_told_so_whatever_else_it_says(void **state)
{
	(void)state;
	assert_int_equal(answer_to(BYTES("\0\x08\x09" VOLUME "\7\0")), REFUSAL_VERSION);
	assert_int_equal(answer_to(BYTES("\0\x08\x09 some other layout")), REFUSAL_VERSION);
	assert_int_equal(answer_to(BYTES("\3\x08\x09")), REFUSAL_VERSION);
	assert_int_equal(answer_to(BYTES("\0\0\0" VOLUME "\7\0")), REFUSAL_VERSION);
}

static void a_refusal_is_understood_even_for_a_reason_of_a_later_release(void **state)
{
	struct buffer *known = buffer_of(BYTES("\2\1")), *later = buffer_of(BYTES("\2\x70"));
	struct handshake_message handshake;

	(void)state;
	assert_true(handshake_decode(known, &handshake));
	assert_int_equal(error_of_refusal(handshake.refusal), -EPROTONOSUPPORT);
	assert_true(handshake_decode(later, &handshake));
	assert_int_equal(error_of_refusal(handshake.refusal), -EPROTO);
	buffer_unref(known);
	buffer_unref(later);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_hello_of_this_release_is_taken),
		cmocka_unit_test(a_later_release_that_still_speaks_this_version_is_taken),
		cmocka_unit_test(a_release_with_no_version_in_common_is_told_so_whatever_else_it_says),
		cmocka_unit_test(a_refusal_is_understood_even_for_a_reason_of_a_later_release),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
