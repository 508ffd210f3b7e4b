/* Tests that a failed system call or lost file metadata is not taken for damage or for a copy. This program
 * defines some functions of the C library, so that their calls can fail inside LMDB too. */
#include "fixture.h"

#include <errno.h>
#include <fcntl.h>
#include <linux/fs.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

/* LMDB's write of a header is shorter than this, and all its other writes are longer. */
#define HEADER_BYTES_MAX 256

static struct {
	atomic_int calls_left; /* The call that takes this to 0 fails. */
	int cause;
	atomic_int headers_left; /* The same for writes of LMDB's headers. */
	bool header_lands;       /* The failed write of a header still reaches the page cache. */
	siginfo_t *fault;        /* If set, this signal is raised at the write of a header. */
	const struct statx_timestamp *birth;
} machine;

static bool refuses(void)
{
	if (machine.calls_left <= 0 || --machine.calls_left > 0)
		return false;
	errno = machine.cause;
	return true;
}

#define REPLACE(type, name, parameters, call)                                                                \
	type test_##name parameters __asm__(#name);                                                          \
	type test_##name parameters                                                                          \
	{                                                                                                    \
		return refuses() ? -1 : (type)(call);                                                        \
	}
#define REPLACE_BOTH(type, name, parameters, call)                                                           \
	REPLACE(type, name, parameters, call) REPLACE(type, name##64, parameters, call)

static long write_at(int fd, const void *bytes, size_t size, off_t offset)
{
	bool header = size < HEADER_BYTES_MAX && (fcntl(fd, F_GETFL) & O_DSYNC);
	bool again = size < HEADER_BYTES_MAX && machine.header_lands && machine.headers_left == 0;

	if (header && machine.fault)
		syscall(SYS_rt_tgsigqueueinfo, getpid(), gettid(), SIGBUS, machine.fault);
	/* LMDB's attempt to undo the write fails too. */
	if (again)
		machine.header_lands = false;
	if (again || (header && machine.headers_left > 0 && --machine.headers_left == 0)) {
		if (machine.header_lands)
			syscall(SYS_pwrite64, fd, bytes, size, offset);
		errno = machine.cause;
		return -1;
	}
	return syscall(SYS_pwrite64, fd, bytes, size, offset);
}

static long examine(int directory, const char *name, int flags, unsigned mask, struct statx *info)
{
	long result = syscall(SYS_statx, directory, name, flags, mask, info);

	if (result == 0 && machine.birth) {
		info->stx_mask |= STATX_BTIME;
		info->stx_btime = *machine.birth;
	}
	return result;
}

REPLACE_BOTH(int, open, (const char *name, int flags, int mode),
	     syscall(SYS_openat, AT_FDCWD, name, flags, mode))
REPLACE_BOTH(int, openat, (int at, const char *name, int flags, int mode),
	     syscall(SYS_openat, at, name, flags, mode))
REPLACE_BOTH(long, mmap, (void *at, size_t size, int access, int flags, int fd, off_t offset),
	     syscall(SYS_mmap, at, size, access, flags, fd, offset))
REPLACE_BOTH(long, pread, (int fd, void *bytes, size_t size, off_t offset),
	     syscall(SYS_pread64, fd, bytes, size, offset))
REPLACE_BOTH(long, pwrite, (int fd, const void *bytes, size_t size, off_t offset),
	     write_at(fd, bytes, size, offset))
REPLACE(int, statx, (int at, const char *name, int flags, unsigned mask, struct statx *info),
	examine(at, name, flags, mask, info))

static void assert_undamaged(struct fixture *fixture)
{
	assert_false(store_ruined(fixture->path));
	assert_false(store_copied(fixture->store));
	assert_null(store_log_damage(fixture->store));
	assert_true(fixture_contains(fixture, "key", "value"));
}

static void no_call_that_fails_at_the_start_is_taken_for_damage(void **state)
{
	static const int causes[] = {ENOMEM, EMFILE, ENFILE, ENOSPC, EDQUOT, EACCES, EPERM, EROFS};
	struct fixture *fixture = *state;
	int refusals = 0;

	fixture_put(fixture, "key", "value");
	fixture_close(fixture);
	for (size_t i = 0; i < COUNT(causes); i++) {
		for (int call = 1, left = 0; left == 0; call++) {
			machine.cause = causes[i];
			machine.calls_left = call;
			int result = fixture_try_open(fixture, false);

			left = atomic_exchange(&machine.calls_left, 0);
			if (result < 0) {
				assert_int_equal(result, -causes[i]);
				assert_non_null(strstr(fixture->error, strerror(causes[i])));
				refusals++;
				fixture_open(fixture);
			}
			assert_undamaged(fixture);
			fixture_close(fixture);
		}
	}
	assert_true(refusals > 10 * (int)COUNT(causes));
}

/* A dropped segment is deleted only after a checkpoint. */
static void begin_checkpoint(struct fixture *fixture)
{
	fixture_put(fixture, "key", "value");
	fixture->disk->seal(fixture->disk);
	fixture->disk->append(fixture->disk, slice_of_text("in the next segment"));
	assert_int_equal(store_flush(fixture->store), 0);
	fixture->disk->drop(fixture->disk, 1);
	fixture_turn(fixture, 0);
	fixture_turn(fixture, SECONDS(1));
}

static void await_checkpoint(struct fixture *fixture)
{
	for (int turns = 0; access(fixture_segment(fixture, 1), F_OK) == 0; turns++) {
		assert_null(store_failure(fixture->store));
		assert_true(fixture_contains(fixture, "key", "value"));
		assert_true(turns < 60000);
		usleep(1000);
		fixture_turn(fixture, MILLISECONDS(1));
	}
}

static void survive_a_failed_header(struct fixture *fixture, int cause, bool lands)
{
	fixture_put(fixture, "old", "before");
	fixture_reopen(fixture);
	struct read_txn *txn = fixture->disk->open_read_txn(fixture->disk);
	struct slice value;

	machine.cause = cause;
	machine.headers_left = 1;
	machine.header_lands = lands;
	fixture_put(fixture, "old", "after");
	begin_checkpoint(fixture);
	for (int turns = 0; turns < 100 || machine.headers_left > 0; turns++) {
		usleep(1000);
		fixture_turn(fixture, MILLISECONDS(1));
		assert_true(fixture->disk->get(fixture->disk, txn, slice_of_text("old"), &value));
		assert_true(slice_equal(value, slice_of_text("before")));
	}
	fixture->disk->close_read_txn(fixture->disk, txn);
	await_checkpoint(fixture);
	fixture_reopen(fixture);
	assert_undamaged(fixture);
	assert_true(fixture_contains(fixture, "old", "after"));
}

static void the_store_goes_on_when_a_header_of_the_index_found_no_room(void **state)
{
	survive_a_failed_header(*state, ENOSPC, false);
}

static void the_store_goes_on_when_such_a_header_shows_all_the_same(void **state)
{
	survive_a_failed_header(*state, EDQUOT, true);
}

static void a_header_that_the_device_fails_stops_the_store_and_ruins_nothing(void **state)
{
	struct fixture *fixture = *state;

	machine.cause = EIO;
	machine.headers_left = 1;
	begin_checkpoint(fixture);
	while (!store_failure(fixture->store))
		fixture_await_wake(fixture);
	assert_non_null(strstr(store_failure(fixture->store), strerror(EIO)));
	store_close(fixture->store);
	fixture_open(fixture);
	assert_undamaged(fixture);
}

static void expect_full_disk(const char *message)
{
	_exit(strstr(message, "disk is full") ? 0 : 1);
}

/* Simulate the SIGBUS that a write to a mapped file raises when no block can be allocated for it. */
static void fault_in_the_lock_file(struct fixture *fixture)
{
	FILE *maps = fopen("/proc/self/maps", "re");
	char line[PATH_MAX];

	while (fgets(line, sizeof(line), maps) && !strstr(line, "lock.mdb"))
		continue;
	uintptr_t address = strtoul(line, NULL, 16);
	siginfo_t fault = {.si_signo = SIGBUS, .si_code = BUS_ADRERR};

	memcpy(&fault.si_addr, &address, sizeof(address));
	store_on_damage(fixture->store, expect_full_disk);
	machine.fault = &fault;
	begin_checkpoint(fixture);
	await_checkpoint(fixture);
	_exit(1);
}

static void a_lock_file_that_cannot_be_written_ruins_nothing(void **state)
{
	fixture_close(*state);
	fixture_crash_after(*state, fault_in_the_lock_file);
	fixture_open(*state);
	assert_undamaged(*state);
}

static void a_header_that_claims_more_than_can_be_mapped_is_damage(void **state)
{
	struct fixture *fixture = *state;
	size_t top_of_last_page = 16 + 24 + 2 * 48 + 5;

	fixture_close(fixture);
	flip_byte(fixture_file(fixture, "index/data.mdb"), top_of_last_page);
	flip_byte(fixture_file(fixture, "index/data.mdb"), (size_t)getpagesize() + top_of_last_page);
	assert_int_equal(fixture_try_open(fixture, false), -EUCLEAN);
}

static void limit_address_space(size_t bytes)
{
	struct rlimit limit;

	assert_int_equal(getrlimit(RLIMIT_AS, &limit), 0);
	limit.rlim_cur = bytes;
	assert_int_equal(setrlimit(RLIMIT_AS, &limit), 0);
}

static void work_with_little_address_space(struct fixture *fixture)
{
	fixture_close(fixture);
	limit_address_space(300 * MIB);
	assert_int_equal(fixture_try_open(fixture, false), -ENOMEM);
	assert_non_null(strstr(fixture->error, "ulimit -v"));
	limit_address_space(1024 * MIB);
	fixture_open(fixture);
	begin_checkpoint(fixture);
	await_checkpoint(fixture);
}

static void a_limit_on_address_space_is_kept_or_named(void **state)
{
#ifdef __SANITIZE_ADDRESS__
	skip(); /* ASan reserves terabytes of address space. */
#endif
	fixture_close(*state);
	fixture_crash_after(*state, work_with_little_address_space);
	fixture_open(*state);
	assert_undamaged(*state);
}

static bool has_generations(struct fixture *fixture)
{
	int fd = openat(AT_FDCWD, fixture_file(fixture, "index/data.mdb"), O_RDONLY | O_CLOEXEC);
	long generation;
	bool has = ioctl(fd, FS_IOC_GETVERSION, &generation) == 0;

	close(fd);
	return has;
}

static bool is_copy_if_born(struct fixture *fixture, int64_t seconds)
{
	machine.birth = &(struct statx_timestamp){.tv_sec = seconds};
	fixture_open(fixture);
	machine.birth = NULL;
	bool copied = store_copied(fixture->store);

	fixture_close(fixture);
	return copied;
}

/* Replace the index file, and rewrite `place` as if the new file had the inode number of the old one. */
#define RESTORE_INTO_THE_SAME_INODE                                                                          \
	"cd store; cp index/data.mdb new; mv new index/data.mdb; "                                           \
	"sed -i \"1s/^[0-9]*/$(stat -c %i index/data.mdb)/\" place"
#define PLACE_FILE_OF_THE_FIRST_RELEASE "cd store; stat -c '%i %.9W' index/data.mdb >place"

static void a_lost_birth_time_makes_no_copy_and_hides_none(void **state)
{
	struct fixture *fixture = *state;

	fixture_close(fixture);
	assert_false(is_copy_if_born(fixture, 0));
	if (has_generations(fixture)) {
		assert_false(is_copy_if_born(fixture, 12345));
		assert_true(fixture_shell(fixture, RESTORE_INTO_THE_SAME_INODE));
	} else {
		assert_true(fixture_shell(fixture, "mv store old; cp -a old store"));
	}
	assert_true(is_copy_if_born(fixture, 0));
	assert_true(is_copy_if_born(fixture, 12345));
}

static void the_place_file_of_the_first_release_is_kept_and_completed(void **state)
{
	struct fixture *fixture = *state;

	fixture_close(fixture);
	assert_true(fixture_shell(fixture, PLACE_FILE_OF_THE_FIRST_RELEASE "; cp place ../first"));
	assert_true(is_copy_if_born(fixture, 12345));
	fixture_open(fixture);
	assert_false(store_copied(fixture->store));
	fixture_close(fixture);
	assert_true(fixture_shell(fixture, "head -n 1 store/place | cmp - first"));
	assert_int_equal(is_copy_if_born(fixture, 12345), !has_generations(fixture));
	assert_true(fixture_shell(fixture, PLACE_FILE_OF_THE_FIRST_RELEASE));
	assert_false(is_copy_if_born(fixture, 0));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test_setup_teardown(no_call_that_fails_at_the_start_is_taken_for_damage,
						fixture_setup_in_memory, fixture_teardown),
		STORE_TEST(the_store_goes_on_when_a_header_of_the_index_found_no_room),
		STORE_TEST(the_store_goes_on_when_such_a_header_shows_all_the_same),
		STORE_TEST(a_header_that_the_device_fails_stops_the_store_and_ruins_nothing),
		STORE_TEST(a_lock_file_that_cannot_be_written_ruins_nothing),
		STORE_TEST(a_header_that_claims_more_than_can_be_mapped_is_damage),
		STORE_TEST(a_limit_on_address_space_is_kept_or_named),
		STORE_TEST(a_lost_birth_time_makes_no_copy_and_hides_none),
		STORE_TEST(the_place_file_of_the_first_release_is_kept_and_completed),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
