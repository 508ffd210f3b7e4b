/* Tests that a store with damaged files gives correct answers or none. */
#include "fixture.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

#define CELLS 600 /* Enough for a dozen leaf pages under one branch page. */
#define PAGE 4096
#define SECTOR 512
#define DAMAGES 400 /* The number of trials, unless $COPSE_HARMS sets it. */
#define TEXT_MAX 64

enum outcome { OUTCOME_TRUE, OUTCOME_REFUSED = 1, OUTCOME_FALSE = 9 };

/* A damaged page can make LMDB move a negative number of bytes. ASan would end the process there, but the
 * fault guard, which is under test, needs the fault that follows. */
const char *__asan_default_suppressions(void);
const char *__asan_default_suppressions(void)
{
	return "interceptor_via_lib:liblmdb.so";
}

static struct slice numbered(char text[TEXT_MAX], const char *start, unsigned n)
{
	snprintf(text, TEXT_MAX, "%s%05u", start, n);
	return slice_of_text(text);
}

static struct slice key_of(char text[TEXT_MAX], unsigned n)
{
	return numbered(text, "key", n);
}

static struct slice value_of(char text[TEXT_MAX], unsigned n)
{
	return numbered(text, "a value of about the size of an inode, ", n);
}

static void put_every(struct disk *disk, unsigned step)
{
	char key[TEXT_MAX], value[TEXT_MAX];

	for (unsigned n = 0; n < CELLS; n += step)
		disk->put(disk, key_of(key, n), value_of(value, n));
}

static bool contains_every(struct disk *disk, unsigned step)
{
	char text[TEXT_MAX], wanted[TEXT_MAX];
	struct slice key, value;

	for (unsigned n = 0; n < CELLS; n++) {
		unsigned next = (n + step - 1) / step * step;

		if (disk->get(disk, NULL, key_of(text, n), &value) != (n == next) ||
		    (n == next && !slice_equal(value, value_of(wanted, n))) ||
		    disk->seek(disk, NULL, key_of(text, n), 0, &key, &value) != (next < CELLS))
			return false;
		if (next < CELLS &&
		    (!slice_equal(key, key_of(wanted, next)) || !slice_equal(value, value_of(wanted, next))))
			return false;
	}
	return true;
}

/* Read all cells, write new ones between them, and read all again. */
static enum outcome use(struct fixture *fixture)
{
	for (unsigned step = 2; step > 0; step--) {
		int error = fixture_try_open(fixture, false);

		if (error)
			return error == -EUCLEAN ? OUTCOME_REFUSED : OUTCOME_FALSE;
		if (!contains_every(fixture->disk, step))
			return OUTCOME_FALSE;
		put_every(fixture->disk, 1);
		if (store_close(fixture->store) < 0)
			return OUTCOME_REFUSED;
	}
	return OUTCOME_TRUE;
}

/* Damage a random page, most often near its start, where most of what LMDB trusts lies. */
static void damage(uint8_t *bytes, size_t size, uint64_t *random_state)
{
	uint8_t *page = bytes + PAGE * random_below(random_state, size / PAGE);
	uint8_t *sector = page + SECTOR * random_below(random_state, PAGE / SECTOR);
	const uint64_t reaches[] = {16, 160, PAGE};
	uint64_t kind = random_below(random_state, COUNT(reaches) + 2);

	if (kind < COUNT(reaches))
		page[random_below(random_state, reaches[kind])] ^=
			(uint8_t)(1 << random_below(random_state, 8));
	else if (kind == COUNT(reaches))
		memset(sector, 0, SECTOR);
	else
		fill(sector, SECTOR, *random_state);
}

static struct buffer *load(const char *path)
{
	int fd = open(path, O_RDONLY | O_CLOEXEC);
	struct buffer *bytes = buffer_new((size_t)lseek(fd, 0, SEEK_END));

	assert_int_equal(pread(fd, bytes->data, bytes->size, 0), bytes->size);
	close(fd);
	return bytes;
}

static void save(const char *path, const struct buffer *bytes)
{
	int fd = open(path, O_WRONLY | O_CLOEXEC);

	assert_int_equal(write(fd, bytes->data, bytes->size), bytes->size);
	assert_int_equal(ftruncate(fd, (off_t)bytes->size), 0);
	close(fd);
}

static void a_damaged_index_gives_true_answers_or_none_and_never_crashes(void **state)
{
	struct fixture *fixture = *state;
	const char *asked = getenv("COPSE_HARMS");
	uint64_t damages = asked ? strtoull(asked, NULL, 10) : DAMAGES, refused = 0;

	put_every(fixture->disk, 2);
	fixture_close(fixture);
	struct buffer *index = load(fixture_file(fixture, "index/data.mdb"));
	struct buffer *log = load(fixture_segment(fixture, 1));

	for (uint64_t seed = 0; seed < damages; seed++) {
		int status = 0;
		pid_t child = fork();

		if (child == 0) {
			damage(index->data, index->size, &seed);
			save(fixture_file(fixture, "index/data.mdb"), index);
			save(fixture_segment(fixture, 1), log);
			close(STDERR_FILENO);
			/* Limit the size of files, or allocating the store's reserve would take most of the
			 * time. */
			signal(SIGXFSZ, SIG_IGN);
			setrlimit(RLIMIT_FSIZE, &(struct rlimit){3 * MIB, 3 * MIB});
			setenv("CMOCKA_TEST_ABORT", "1", true);
			_exit(use(fixture));
		}
		assert_int_equal(waitpid(child, &status, 0), child);
		if (!WIFEXITED(status) || WEXITSTATUS(status) > OUTCOME_REFUSED)
			fail_msg("seed %llu: status %#x", (unsigned long long)seed, status);
		refused += WEXITSTATUS(status) == OUTCOME_REFUSED;
	}
	assert_in_range(refused, damages / 10, damages - damages / 10);
	buffer_unref(index);
	buffer_unref(log);
}

static void expect_missing_page(const char *message)
{
	_exit(strstr(message, "index/data.mdb is damaged (a page is missing") ? 0 : 1);
}

static void read_after_a_cut(struct fixture *fixture)
{
	store_on_damage(fixture->store, expect_missing_page);
	assert_int_equal(truncate(fixture_file(fixture, "index/data.mdb"), 2L * PAGE), 0);
	contains_every(fixture->disk, 1);
	_exit(1);
}

static void an_index_that_is_cut_while_in_use_stops_the_store_and_is_known_as_ruined(void **state)
{
	struct fixture *fixture = *state;

	put_every(fixture->disk, 1);
	fixture_close(fixture);
	assert_false(store_ruined(fixture->path));
	fixture_crash_after(fixture, read_after_a_cut);
	assert_true(store_ruined(fixture->path));
}

/* Each turn writes a blob, and a batch with a cell that points to it. */
static void write_three_synced_turns(struct fixture *fixture)
{
	const char *const words[] = {"first", "second", "third"};

	for (size_t i = 0; i < COUNT(words); i++) {
		struct blob blob = fixture->disk->append(fixture->disk, value_of((char[TEXT_MAX]){0}, i));

		fixture->disk->put(fixture->disk, slice_of_text(words[i]), slice_of(&blob, sizeof(blob)));
		assert_int_equal(store_flush(fixture->store), 0);
	}
}

static int read_named(struct fixture *fixture, const char *word)
{
	struct slice value;
	struct blob blob;

	if (!fixture->disk->get(fixture->disk, NULL, slice_of_text(word), &value))
		return -ENOENT;
	memcpy(&blob, value.data, sizeof(blob));
	return fixture_read(fixture, &blob, (uint8_t[TEXT_MAX]){0});
}

static void crash_and_damage(struct fixture *fixture, const char *command)
{
	fixture_close(fixture);
	fixture_crash_after(fixture, write_three_synced_turns);
	assert_true(fixture_shell(fixture, command));
	fixture_open(fixture);
}

static void a_damaged_blob_in_the_replayed_log_costs_that_blob_alone(void **state)
{
	struct fixture *fixture = *state;

	crash_and_damage(fixture, "LC_ALL=C sed -i 's/inode, 00001/inode, 99999/' store/segments/00000001");
	assert_int_equal(read_named(fixture, "first"), 0);
	assert_int_equal(read_named(fixture, "second"), -EIO);
	assert_int_equal(read_named(fixture, "third"), 0);
	assert_false(store_copied(fixture->store));
}

static void a_damaged_batch_is_not_taken_for_a_torn_tail_and_all_before_it_is_kept(void **state)
{
	struct fixture *fixture = *state;

	crash_and_damage(fixture, "LC_ALL=C sed -i s/second/broken/ store/segments/00000001");
	assert_non_null(strstr(store_log_damage(fixture->store), "segments/00000001 is damaged"));
	assert_true(fixture_shell(fixture, "grep -q third store/damaged/1/00000001"));
	fixture_put(fixture, "later", "value");
	fixture_reopen(fixture);
	assert_null(store_log_damage(fixture->store));
	assert_true(store_copied(fixture->store));
	assert_int_equal(read_named(fixture, "first"), 0);
	assert_int_equal(read_named(fixture, "third"), -ENOENT);
	assert_true(fixture_contains(fixture, "later", "value"));
}

static void a_log_that_is_cut_or_gone_leaves_the_index_and_no_position_is_used_again(void **state)
{
	const char *const damages[] = {": >store/segments/00000001", "rm store/segments/00000002",
				       "rm -r store/segments"};
	struct fixture *fixture = *state;

	for (uint32_t i = 0; i < COUNT(damages); i++) {
		write_three_synced_turns(fixture);
		assert_int_equal(store_accept_copy(fixture->store), 0);
		fixture_close(fixture);
		assert_true(fixture_shell(fixture, damages[i]));
		fixture_open(fixture);
		assert_true(store_log_damage(fixture->store) && store_copied(fixture->store));
		assert_int_equal(fixture->disk->append(fixture->disk, slice_of_text("new")).segment, i + 2);
		assert_int_equal(read_named(fixture, "first"), -EIO);
	}
}

static void starting_over_keeps_the_bootstrap_peers_and_leaves_the_old_files_as_a_store(void **state)
{
	struct fixture *fixture = *state;
	char aside[STORE_ASIDE_MAX];

	fixture_put(fixture, "key", "value");
	store_save_bootstrap_peers(fixture->store, BOOTSTRAP_MEMBERS, slice_of_text("older"));
	store_save_bootstrap_peers(fixture->store, BOOTSTRAP_MEMBERS, slice_of_text("newer"));
	assert_int_equal(store_start_over(fixture->path, aside, fixture->error), -EBUSY);
	fixture_close(fixture);
	assert_int_equal(store_start_over(fixture->path, aside, fixture->error), 0);
	fixture_open(fixture);
	assert_false(fixture_contains(fixture, "key", "value") || store_ruined(fixture->path));
	assert_true(store_copied(fixture->store) && store_refilling(fixture->store));
	assert_int_equal(store_end_refill(fixture->store), 0);
	assert_false(store_refilling(fixture->store));
	fixture_close(fixture);

	struct buffer *members = store_read_bootstrap_peers(fixture->path, BOOTSTRAP_MEMBERS);

	assert_true(slice_equal(buffer_slice(members), slice_of_text("newer")));
	buffer_unref(members);
	flip_byte(fixture_file(fixture, "lifeline"), 0);
	assert_null(store_read_bootstrap_peers(fixture->path, BOOTSTRAP_MEMBERS));

	snprintf(fixture->path, sizeof(fixture->path), "%s/store/%s", fixture->scratch, aside);
	fixture_open(fixture);
	assert_true(fixture_contains(fixture, "key", "value"));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_setup_teardown(a_damaged_index_gives_true_answers_or_none_and_never_crashes,
						fixture_setup_in_memory, fixture_teardown),
		STORE_TEST(an_index_that_is_cut_while_in_use_stops_the_store_and_is_known_as_ruined),
		STORE_TEST(a_damaged_blob_in_the_replayed_log_costs_that_blob_alone),
		STORE_TEST(a_damaged_batch_is_not_taken_for_a_torn_tail_and_all_before_it_is_kept),
		STORE_TEST(a_log_that_is_cut_or_gone_leaves_the_index_and_no_position_is_used_again),
		STORE_TEST(starting_over_keeps_the_bootstrap_peers_and_leaves_the_old_files_as_a_store),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
