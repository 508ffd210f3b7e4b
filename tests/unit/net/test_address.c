/* Tests the parsing and formatting of addresses and of lists of them. */
#include "copse/net/address.h"

#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <string.h>

#include <cmocka.h>

static void every_form_is_read_and_written_back(void **state)
{
	static const char *const FORMS[][2] = {
		{"192.0.2.7", "192.0.2.7:7467"},
		{"192.0.2.7:1", "192.0.2.7:1"},
		{":65535", ":65535"},
		{"host-1.example:80", "host-1.example:80"},
		{"2001:db8::7", "[2001:db8::7]:7467"},
		{"[::1]", "[::1]:7467"},
		{"[::1]:9", "[::1]:9"},
	};
	char text[ADDRESS_TEXT_MAX];
	struct address address;

	(void)state;
	for (size_t i = 0; i < COUNT(FORMS); i++) {
		assert_int_equal(address_parse(slice_of_text(FORMS[i][0]), DEFAULT_PORT, &address), 0);
		address_format(&address, text);
		assert_string_equal(text, FORMS[i][1]);
	}
}

static void malformed_addresses_are_refused(void **state)
{
	static const char *const BAD[] = {
		"",           "host:", "host:0", "host:65536", "host:-1",
		"host:1x",    "[::1",  "[]:1",   "[::1]9",     "1:2:3",
		"10.0.0.256", "7467",  "a b",    "a\n",        "host:99999999999999999999999"};
	char long_name[2 * HOST_MAX];
	struct address address;

	(void)state;
	for (size_t i = 0; i < COUNT(BAD); i++)
		assert_true(address_parse(slice_of_text(BAD[i]), DEFAULT_PORT, &address) < 0);
	memset(long_name, 'a', sizeof(long_name));
	for (size_t size = HOST_MAX; size < sizeof(long_name); size++)
		assert_int_equal(address_parse(slice_of(long_name, size), 1, &address),
				 size == HOST_MAX ? 0 : -EINVAL);
}

static void a_list_is_read_past_a_bad_entry(void **state)
{
	const char *list = "a:1,b c,[::1]";
	struct address address;

	(void)state;
	assert_int_equal(address_next(&list, 5, &address), 0);
	assert_int_equal(address_next(&list, 5, &address), -EINVAL);
	assert_int_equal(address_next(&list, 5, &address), 0);
	assert_string_equal(address.host, "::1");
	assert_int_equal(address.port, 5);
	assert_int_equal(address_next(&list, 5, &address), -ENOENT);
}

static void a_list_never_outgrows_a_profile(void **state)
{
	char list[ADDRESSES_MAX + 1] = "";
	size_t added = 0;

	(void)state;
	while (address_append(list, &(struct address){"abcde", 1}))
		added++;
	assert_int_equal(added, (ADDRESSES_MAX + 1) / sizeof("abcde:1"));
}

static void a_merge_adds_only_what_is_new_and_well_formed(void **state)
{
	char list[ADDRESSES_MAX + 1] = "192.0.2.7:1,a:2";

	(void)state;
	address_merge(list, "a:2,b c,192.0.2.7:2,,[::1]:3,[::1]:3");
	assert_string_equal(list, "192.0.2.7:1,a:2,192.0.2.7:2,[::1]:3");
}

static void a_caller_on_a_socket_for_both_families_has_its_ipv4_address(void **state)
{
	union endpoint mapped;

	(void)state;
	assert_true(address_endpoint(&(struct address){"::ffff:192.0.2.7", 1}, &mapped));
	struct address address = address_of(&mapped);

	assert_string_equal(address.host, "192.0.2.7");
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(every_form_is_read_and_written_back),
		cmocka_unit_test(malformed_addresses_are_refused),
		cmocka_unit_test(a_list_is_read_past_a_bad_entry),
		cmocka_unit_test(a_list_never_outgrows_a_profile),
		cmocka_unit_test(a_merge_adds_only_what_is_new_and_well_formed),
		cmocka_unit_test(a_caller_on_a_socket_for_both_families_has_its_ipv4_address),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
