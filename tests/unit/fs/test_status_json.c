/* Tests the JSON and the text of the status attributes. */
#include "copse/fs/status_json.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>

#include <cmocka.h>

/* A stand-in for the core. */
const char *peer_name_of(const struct peer *peer, peer_id other)
{
	static const char *const names[] = {"", "a", "b", "c"};

	(void)peer;
	return names[other];
}

static void assert_text(const json_t *object, const char *key, const char *expected)
{
	char *text = status_text(key, json_object_get(object, key));

	assert_string_equal(text, expected);
	free(text);
}

static void unknowns_are_null_and_lists_are_joined_by_commas(void **state)
{
	struct file_status status = {.version = 12,
				     .lag = UNKNOWN,
				     .state = STATE_CUT_OFF,
				     .root = 1,
				     .shadow_count = 2,
				     .shadows = {3, 2}};
	json_t *object = status_json(NULL, &status);

	(void)state;
	assert_true(json_is_null(json_object_get(object, "lag")));
	assert_int_equal(json_integer_value(json_object_get(object, "version")), 12);
	assert_text(object, "version", "12");
	assert_text(object, "lag", "unknown");
	assert_text(object, "state", "cut-off");
	assert_text(object, "root", "a");
	assert_text(object, "parent", "");
	assert_text(object, "shadows", "c,b");
	assert_text(object, "children", "");
	json_decref(object);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(unknowns_are_null_and_lists_are_joined_by_commas),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
