/* Tests the parsing of quantities and of the mount table, the escaping of text, and the comparison of
 * paths. */
#include "cli/common/mount_table.h"
#include "cli/common/pathname.h"
#include "cli/common/quantity.h"
#include "cli/common/text.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>
#include <sys/sysmacros.h>

#include <cmocka.h>

static void times_are_read_as_people_type_them(void **state)
{
	static const struct {
		const char *text;
		usec time;
	} GOOD[] = {
		{"500ms", MILLISECONDS(500)},  {"10", SECONDS(10)},
		{"1.5s", MILLISECONDS(1500)},  {" 2H\n", SECONDS(7200)},
		{"5 min", SECONDS(300)},       {"1h30m", SECONDS(5400)},
		{"1H30M", SECONDS(5400)},      {"5MIN", SECONDS(300)},
		{".5h", SECONDS(1800)},        {"366d", TIME_MAX},
		{"\"2h\"\r\n", SECONDS(7200)}, {"\ufeff5\u00a0min", SECONDS(300)},
	};
	static const char *const BAD[] = {"",
					  "s",
					  "0",
					  "-1s",
					  "1,5s",
					  "1h30",
					  "1M",
					  ".s",
					  "10x",
					  "1e3",
					  "367d",
					  "0.1ms",
					  "99999999999999999999999w"};
	usec time;

	(void)state;
	for (size_t i = 0; i < COUNT(GOOD); i++) {
		assert_true(time_parse(GOOD[i].text, &time));
		assert_int_equal(time, GOOD[i].time);
	}
	for (size_t i = 0; i < COUNT(BAD); i++)
		assert_false(time_parse(BAD[i], &time));
}

static void sizes_are_read_as_people_type_them(void **state)
{
	static const struct {
		const char *text;
		uint64_t bytes;
	} GOOD[] = {
		{"10G", 10240 * MIB},
		{"10GiB", 10240 * MIB},
		{" '10 gi'\r\n", 10240 * MIB},
		{"10GB", 10000000000},
		{"1.5m", 1536 * KIB},
		{"2.3kB", 2300},
		{"4096", 4096},
		{"7 B", 7},
		{"1E", BYTES_MAX},
	};
	static const char *const BAD[] = {"",
					  "G",
					  "0",
					  "-1G",
					  "1,5G",
					  "1.000",
					  "1'000",
					  "10iB",
					  "10Gbit",
					  "1G 1M",
					  "1e3",
					  "2E",
					  "99999999999999999999999"};
	uint64_t bytes;

	(void)state;
	for (size_t i = 0; i < COUNT(GOOD); i++) {
		assert_true(size_parse(GOOD[i].text, &bytes));
		assert_int_equal(bytes, GOOD[i].bytes);
	}
	for (size_t i = 0; i < COUNT(BAD); i++)
		assert_false(size_parse(BAD[i], &bytes));
}

static void numbers_stay_in_range(void **state)
{
	static const char *const BAD[] = {
		"", "0", "65", "-1", "1.0", "0x1", "1 2", "4294967297", "18446744073709551617"};
	uint32_t number;

	(void)state;
	assert_true(number_parse(" 064\n", 1, 64, &number));
	assert_int_equal(number, 64);
	for (size_t i = 0; i < COUNT(BAD); i++)
		assert_false(number_parse(BAD[i], 1, 64, &number));
}

static void any_bytes_become_harmless_text(void **state)
{
	static const char *const NAMES[][2] = {
		{"na\u00efve \U0001f333", "na\u00efve \U0001f333"},
		{"a\nb\033[2J", "a\\x0ab\\x1b[2J"},
		{"\\x0a", "\\\\x0a"},
		{"\xff\xc3", "\\xff\\xc3"},
		{"\xc0\xaf", "\\xc0\\xaf"},
		{"\xc2\x9b", "\\xc2\\x9b"},
		{"\xed\xa0\x80", "\\xed\\xa0\\x80"},
		{"\xd8\x9c", "\\xd8\\x9c"},
		{"\xe2\x80\x8f", "\\xe2\\x80\\x8f"},
		{"\xf4\x90\x80\x80", "\\xf4\\x90\\x80\\x80"},
	};

	(void)state;
	for (size_t i = 0; i < COUNT(NAMES); i++) {
		char *text = text_escape(NAMES[i][0]);

		assert_string_equal(text, NAMES[i][1]);
		free(text);
	}
}

static void the_mount_table_is_unescaped(void **state)
{
	char ours[] = "36 35 0:52 / /my\\040dir rw shared:1 - fuse.copse /a\\134b\\040-\\040c rw,user_id=0\n";
	char other[] = "36 35 0:52 / /mnt rw - fuse.copses /store rw\n",
	     cut[] = "36 - fuse.copse /store rw\n";
	struct mount_entry mount;

	(void)state;
	assert_true(mount_parse(ours, &mount));
	assert_int_equal(mount.device, makedev(0, 52));
	assert_string_equal(mount.point, "/my dir");
	assert_string_equal(mount.store, "/a\\b - c");
	assert_false(mount_parse(other, &mount));
	assert_false(mount_parse(cut, &mount));
}

static void a_path_is_within_only_whole_names(void **state)
{
	(void)state;
	assert_true(path_within("/a/b", "/a") && path_within("/a", "/a") && path_within("/a", "/"));
	assert_true(path_within("a", ""));
	assert_false(path_within("/a.store", "/a") || path_within("/a", "/a/b"));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(times_are_read_as_people_type_them),
		cmocka_unit_test(sizes_are_read_as_people_type_them),
		cmocka_unit_test(numbers_stay_in_range),
		cmocka_unit_test(any_bytes_become_harmless_text),
		cmocka_unit_test(the_mount_table_is_unescaped),
		cmocka_unit_test(a_path_is_within_only_whole_names),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
