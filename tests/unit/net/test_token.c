/* Tests that tokens survive pasting, and that mistakes in them are noticed. */
#include "copse/net/token.h"

#include <ctype.h>
#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <cmocka.h>

#define TEXT_MAX 4096

static const struct profile MEMBER = {.addresses = "192.0.2.7:7467,[2001:db8::7]:7467", .key = {7}};

static char *sample(void)
{
	struct token token = {.volume = {1, 2, 3}, .secret = {4, 5, 6}};

	token_add_contact(&token, &MEMBER);
	return token_format(&token);
}

static int parse(const char *text)
{
	struct token token;

	return token_parse(slice_of_text(text), &token);
}

static void assert_sample(struct slice input)
{
	struct token token;

	assert_int_equal(token_parse(input, &token), 0);
	assert_memory_equal(token.volume, "\1\2\3", 4);
	assert_memory_equal(token.secret, "\4\5\6", 4);
	assert_int_equal(token.contact_count, 1);
	assert_string_equal(token.contacts[0].addresses, MEMBER.addresses);
	assert_true(token_contact_has_key(&token.contacts[0], MEMBER.key));
	assert_false(token_contact_has_key(&token.contacts[0], (uint8_t[KEY_SIZE]){8}));
}

static void tokens_of_every_length_come_back_whole(void **state)
{
	struct profile member = {0};

	(void)state;
	for (size_t size = 0; size < ADDRESSES_MAX; size++) {
		struct token token = {0}, parsed;

		member.addresses[size] = 'a';
		for (int i = 0; i < CONTACTS_MAX + 1; i++)
			token_add_contact(&token, &member);
		char *text = token_format(&token);

		assert_int_equal(token_parse(slice_of_text(text), &parsed), 0);
		assert_int_equal(parsed.contact_count, CONTACTS_MAX);
		assert_string_equal(parsed.contacts[CONTACTS_MAX - 1].addresses, member.addresses);
		free(text);
	}
}

static void a_token_survives_pasting(void **state)
{
	static const char *const WRAPPINGS[][3] = {
		{"", "", "\r\n"},         {"\xef\xbb\xbf", "", "\n\n"}, {" \"", "", "\" "},
		{"\u201c", "", "\u201d"}, {"> ", "\r\n> ", "\u00a0"},   {"`", " \\\n", "`"},
	};
	char *text = sample(), pasted[TEXT_MAX];

	(void)state;
	for (size_t i = 0; i < COUNT(WRAPPINGS); i++) {
		snprintf(pasted, sizeof(pasted), "%s%.40s%s%s%s", WRAPPINGS[i][0], text, WRAPPINGS[i][1],
			 text + 40, WRAPPINGS[i][2]);
		assert_sample(slice_of_text(pasted));
	}
	for (char *at = text; *at; at++)
		*at = (char)toupper(*at);
	assert_sample(slice_of_text(text));
	free(text);
}

static void a_token_survives_utf16_in_either_order(void **state)
{
	char *text = sample();

	(void)state;
	for (size_t big = 0; big < 2; big++) {
		uint8_t wide[TEXT_MAX] = {0};

		wide[big] = 0xff;
		wide[1 - big] = 0xfe;
		for (size_t i = 0; text[i]; i++)
			wide[2 + 2 * i + big] = (uint8_t)text[i];
		assert_sample(slice_of(wide, 2 + 2 * strlen(text)));
	}
	free(text);
}

static void every_wrong_or_missing_character_is_noticed(void **state)
{
	char *text = sample();

	(void)state;
	for (char *at = text + strlen("copse1"); *at; at++) {
		char right = *at;

		for (const char *wrong = "abcdefghijklmnopqrstuvwxyz0123456789-"; *wrong; wrong++) {
			*at = *wrong;
			assert_int_equal(parse(text), *wrong == right ? 0 : -EBADMSG);
		}
		*at = '\0';
		assert_int_equal(parse(text), -EBADMSG);
		*at = right;
	}
	free(text);
}

static void other_input_is_told_apart(void **state)
{
	char *text = sample(), two[TEXT_MAX];

	(void)state;
	snprintf(two, sizeof(two), "%s\n%s\n", text, text);
	assert_int_equal(parse(two), -E2BIG);
	assert_int_equal(parse(" \r\n"), -ENODATA);
	assert_int_equal(parse("hello"), -EINVAL);
	free(text);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(tokens_of_every_length_come_back_whole),
		cmocka_unit_test(a_token_survives_pasting),
		cmocka_unit_test(a_token_survives_utf16_in_either_order),
		cmocka_unit_test(every_wrong_or_missing_character_is_noticed),
		cmocka_unit_test(other_input_is_told_apart),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
