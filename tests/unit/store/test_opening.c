/* Tests which stores are refused at opening, and how a copy is detected. */
#include "fixture.h"

#include <errno.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#define LISTING "(find store -printf '%p %m\\n'; find store -type f ! -name lock.mdb -exec cksum {} +) | sort"

static void assert_refused_unchanged(struct fixture *fixture, const char *damage, int error,
				     const char *words)
{
	fixture_put(fixture, "key", "value");
	fixture_close(fixture);
	assert_true(fixture_shell(fixture, damage));
	assert_true(fixture_shell(fixture, LISTING " >before"));
	assert_int_equal(fixture_try_open(fixture, true), error);
	assert_non_null(strstr(fixture->error, words));
	assert_true(fixture_shell(fixture, LISTING " | cmp - before"));
}

static void a_newer_format_is_refused(void **state)
{
	assert_refused_unchanged(*state, "echo 'copse store 3' >store/format", -EPROTONOSUPPORT, "newer");
}

static void a_foreign_directory_is_refused(void **state)
{
	assert_refused_unchanged(*state, "rm -r store; mkdir store; touch store/thesis", -ENOTEMPTY,
				 "other files");
}

static void a_truncated_index_is_refused(void **state)
{
	assert_refused_unchanged(*state, "truncate -s -1 store/index/data.mdb", -EUCLEAN, "truncated");
}

static void an_emptied_index_is_refused(void **state)
{
	assert_refused_unchanged(*state, ": >store/index/data.mdb", -EUCLEAN, "truncated");
}

static void a_missing_index_is_refused(void **state)
{
	assert_refused_unchanged(*state, "rm -r store/index", -EUCLEAN, "missing");
}

static void a_damaged_format_is_refused_with_the_way_to_mend_it(void **state)
{
	assert_refused_unchanged(*state, ": >store/format", -EBADMSG, "'copse store 1'");
}

static void a_store_in_use_is_refused(void **state)
{
	struct fixture second = *(struct fixture *)*state;

	assert_int_equal(fixture_try_open(&second, true), -EBUSY);
	assert_non_null(strstr(second.error, "in use"));
}

static void a_store_is_made_only_when_asked_and_is_private(void **state)
{
	struct fixture *fixture = *state;

	fixture_close(fixture);
	snprintf(fixture->path, sizeof(fixture->path), "%s/some/new/store", fixture->scratch);
	assert_int_equal(fixture_try_open(fixture, false), -ENOENT);
	assert_true(fixture_shell(fixture, "test ! -e some"));
	assert_int_equal(fixture_try_open(fixture, true), 0);
	assert_true(fixture_shell(fixture, "test -z \"$(find some -perm /077)\""));
}

static void a_half_made_store_is_made_again(void **state)
{
	struct fixture *fixture = *state;

	fixture_close(fixture);
	assert_true(fixture_shell(fixture,
				  "mv store/format store/format.new; truncate -s 99 store/index/data.mdb"));
	assert_int_equal(fixture_try_open(fixture, true), 0);
	assert_false(store_copied(fixture->store));
}

static void a_copy_is_known_until_accepted_and_a_move_is_no_copy(void **state)
{
	struct fixture *fixture = *state;

	fixture_close(fixture);
	assert_true(fixture_shell(fixture, "mkdir moved; mv store moved; cp -a moved/store store"));
	fixture_open(fixture);
	fixture_reopen(fixture);
	assert_true(store_copied(fixture->store));
	assert_int_equal(store_accept_copy(fixture->store), 0);
	fixture_reopen(fixture);
	assert_false(store_copied(fixture->store));

	fixture_close(fixture);
	snprintf(fixture->path, sizeof(fixture->path), "%s/moved/store", fixture->scratch);
	fixture_open(fixture);
	assert_false(store_copied(fixture->store));
}

static void expect_checksum_message(const char *message)
{
	_exit(strstr(message, "does not match its checksum") ? 0 : 1);
}

static void read_damaged_cell(struct fixture *fixture)
{
	store_on_damage(fixture->store, expect_checksum_message);
	fixture_contains(fixture, "key", "genuine");
	_exit(1);
}

static void a_damaged_cell_is_never_returned(void **state)
{
	struct fixture *fixture = *state;

	fixture_put(fixture, "key", "genuine");
	fixture_close(fixture);
	assert_true(fixture_shell(fixture, "LC_ALL=C sed -i s/genuine/altered/ store/index/data.mdb"));
	fixture_crash_after(fixture, read_damaged_cell);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		STORE_TEST(a_newer_format_is_refused),
		STORE_TEST(a_foreign_directory_is_refused),
		STORE_TEST(a_truncated_index_is_refused),
		STORE_TEST(an_emptied_index_is_refused),
		STORE_TEST(a_missing_index_is_refused),
		STORE_TEST(a_damaged_format_is_refused_with_the_way_to_mend_it),
		STORE_TEST(a_store_in_use_is_refused),
		STORE_TEST(a_store_is_made_only_when_asked_and_is_private),
		STORE_TEST(a_half_made_store_is_made_again),
		STORE_TEST(a_copy_is_known_until_accepted_and_a_move_is_no_copy),
		STORE_TEST(a_damaged_cell_is_never_returned),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
