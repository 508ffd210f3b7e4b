/* Tests the options of `copse mount`: defaults, -o lists, addresses and remembered values. */
#include "cli/daemon/options.h"

#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

static const struct subcommand MOUNT = {
	.name = "mount", .operands = "DIR", .flags = OPTION_FLAGS, .flag_count = OPTIONS};

#define PARSE(options, ...) parse(options, (char *[]){"mount", __VA_ARGS__, NULL})

static bool parse(struct mount_options *options, char **argv)
{
	struct arguments arguments;
	int argc = 0;

	while (argv[argc])
		argc++;
	*options = (struct mount_options){0};
	bool done =
		arguments_parse(&MOUNT, argc, argv, &arguments) && options_parse(options, arguments.values);

	arguments_free(&arguments);
	return done;
}

static void the_defaults_are_the_promised_ones(void **state)
{
	struct mount_options options;

	(void)state;
	assert_true(PARSE(&options, "dir"));
	assert_true(policy_equal(&options.policy, &(struct policy){POLICY_AUTO, 2, POLICY_AUTO}));
	assert_int_equal(options.max_lag, 60);
	assert_int_equal(options.min_copies, 1);
	assert_int_equal(options.write_timeout, SECONDS(10));
	assert_int_equal(options.listen.port, 7467);
	assert_int_equal(options.role, ROLE_MIRROR);
	options_free(&options);
}

static void lists_are_split_between_copse_and_fuse(void **state)
{
	struct mount_options options;

	(void)state;
	assert_true(PARSE(&options, "-oro,degree=4,,write_timeout=2s", "dir", "--owner=1:2", "-o",
			  "role=Witness,noexec"));
	assert_string_equal(options.fs.fuse_options, "ro,noexec");
	assert_int_equal(options.policy.degree, 4);
	assert_int_equal(options.write_timeout, SECONDS(2));
	assert_int_equal(options.role, ROLE_WITNESS);
	assert_true(options.fs.has_owner && options.fs.owner_uid == 1 && options.fs.owner_gid == 2);
	options_free(&options);
}

static void an_advertised_host_gets_the_port_that_is_listened_on(void **state)
{
	char list[ADDRESSES_MAX + 1];
	struct mount_options options;

	(void)state;
	assert_true(PARSE(&options, "dir", "--listen", ":9", "--advertise", "a.example", "--advertise",
			  "[::1]:8"));
	options_addresses(&options, list);
	assert_string_equal(list, "a.example:9,[::1]:8");
	options_free(&options);
}

static void what_is_given_wins_over_what_is_remembered(void **state)
{
	struct mount_options first, second;

	(void)state;
	assert_true(PARSE(&first, "dir", "--listen", "127.0.0.1:9", "--owner", "1:2", "-f"));
	assert_true(PARSE(&second, "dir", "--owner", "none"));
	json_t *remembered = options_to_remember(&first);

	assert_true(options_recall(&second, remembered));
	assert_int_equal(second.listen.port, 9);
	assert_false(second.fs.has_owner);
	assert_null(second.given[OPTION_FOREGROUND]);
	json_decref(remembered);
	options_free(&first);
	options_free(&second);
}

static void min_copies_has_bounds_and_must_fit_the_shadows_that_are_given(void **state)
{
	static const struct {
		char *list;
		uint32_t min_copies; /* 0 if the list is refused. */
	} cases[] = {{"min_copies=4", 4},           {"min-copies=2,shadows=1", 2}, {"shadows=0", 1},
		     {"min_copies=2,shadows=0", 0}, {"min_copies=0", 0},           {"min_copies=5", 0},
		     {"min_copies=auto", 0}};

	(void)state;
	for (size_t i = 0; i < COUNT(cases); i++) {
		struct mount_options options;

		assert_int_equal(PARSE(&options, "dir", "-o", cases[i].list) ? options.min_copies : 0,
				 cases[i].min_copies);
		options_free(&options);
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(the_defaults_are_the_promised_ones),
		cmocka_unit_test(lists_are_split_between_copse_and_fuse),
		cmocka_unit_test(an_advertised_host_gets_the_port_that_is_listened_on),
		cmocka_unit_test(what_is_given_wins_over_what_is_remembered),
		cmocka_unit_test(min_copies_has_bounds_and_must_fit_the_shadows_that_are_given),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
