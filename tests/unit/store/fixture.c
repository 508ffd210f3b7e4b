/* Implements the fixture and the helpers that the store's tests share. */
#include "fixture.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#define TIMEOUT_MS 60000 /* Only a failing test waits this long. */

static int set_up_in(void **state, const char *directory)
{
	struct fixture *fixture = *state = allocate(sizeof(*fixture));

	snprintf(fixture->scratch, sizeof(fixture->scratch), "%s/copse-store.XXXXXX", directory);
	assert_non_null(mkdtemp(fixture->scratch));
	snprintf(fixture->path, sizeof(fixture->path), "%s/store", fixture->scratch);
	fixture->now = SECONDS(1);
	return fixture_try_open(fixture, true);
}

/* This avoids /tmp, which may be in memory, where a blob is never cold. */
int fixture_setup(void **state)
{
	return set_up_in(state, "/var/tmp");
}

int fixture_setup_in_memory(void **state)
{
	return set_up_in(state, "/dev/shm");
}

int fixture_teardown(void **state)
{
	struct fixture *fixture = *state;

	if (fixture->store)
		store_close(fixture->store);
	assert_true(fixture_shell(fixture, "find . -mindepth 1 -delete"));
	assert_int_equal(rmdir(fixture->scratch), 0);
	free(fixture);
	return 0;
}

int fixture_try_open(struct fixture *fixture, bool create)
{
	int result = store_open(fixture->path, create, &fixture->store, fixture->error);

	fixture->disk = result == 0 ? store_disk(fixture->store) : NULL;
	return result;
}

void fixture_open(struct fixture *fixture)
{
	if (fixture_try_open(fixture, false) < 0)
		fail_msg("%s", fixture->error);
}

void fixture_close(struct fixture *fixture)
{
	struct store *store = fixture->store;

	fixture->store = NULL;
	assert_int_equal(store_close(store), 0);
}

void fixture_reopen(struct fixture *fixture)
{
	fixture_close(fixture);
	fixture_open(fixture);
}

static bool succeeds(pid_t child)
{
	int status;

	assert_true(child > 0);
	assert_int_equal(waitpid(child, &status, 0), child);
	return status == 0;
}

void fixture_crash_after(struct fixture *fixture, void (*work)(struct fixture *fixture))
{
	pid_t child = fork();

	if (child == 0) {
		setenv("CMOCKA_TEST_ABORT", "1", true);
		fixture_open(fixture);
		work(fixture);
		_exit(0);
	}
	assert_true(succeeds(child));
}

void fixture_turn(struct fixture *fixture, usec elapsed)
{
	fixture->now += elapsed;
	assert_true(store_run(fixture->store, fixture->now) > fixture->now);
}

void fixture_await_wake(struct fixture *fixture)
{
	struct pollfd wake = {.fd = store_wake_fd(fixture->store), .events = POLLIN};

	assert_int_equal(poll(&wake, 1, TIMEOUT_MS), 1);
	store_clear_wake(fixture->store);
}

int fixture_read(struct fixture *fixture, const struct blob *blob, uint8_t *out)
{
	int result;

	while ((result = fixture->disk->read(fixture->disk, blob, out)) == -EAGAIN)
		fixture_await_wake(fixture);
	return result;
}

void fixture_put(struct fixture *fixture, const char *key, const char *value)
{
	fixture->disk->put(fixture->disk, slice_of_text(key), slice_of_text(value));
}

bool fixture_contains(struct fixture *fixture, const char *key, const char *value)
{
	struct slice found;

	return fixture->disk->get(fixture->disk, NULL, slice_of_text(key), &found) &&
	       slice_equal(found, slice_of_text(value));
}

const char *fixture_file(struct fixture *fixture, const char *name)
{
	static char path[PATH_MAX];

	snprintf(path, sizeof(path), "%s/%s", fixture->path, name);
	return path;
}

const char *fixture_segment(struct fixture *fixture, uint32_t id)
{
	char name[32];

	snprintf(name, sizeof(name), "segments/%08x", id);
	return fixture_file(fixture, name);
}

bool fixture_shell(struct fixture *fixture, const char *command)
{
	pid_t child = fork();

	if (child == 0) {
		if (chdir(fixture->scratch) == 0)
			execl("/bin/sh", "sh", "-ec", command, NULL);
		_exit(1);
	}
	return succeeds(child);
}

void flip_byte(const char *path, uint64_t offset)
{
	int fd = open(path, O_RDWR | O_CLOEXEC);
	uint8_t byte = 0;

	assert_int_equal(pread(fd, &byte, 1, (off_t)offset), 1);
	byte ^= 0x10;
	assert_int_equal(pwrite(fd, &byte, 1, (off_t)offset), 1);
	close(fd);
}

uint64_t random_below(uint64_t *random_state, uint64_t bound)
{
	uint64_t mixed = *random_state += 0x9e3779b97f4a7c15;

	mixed = (mixed ^ mixed >> 30) * 0xbf58476d1ce4e5b9;
	mixed = (mixed ^ mixed >> 27) * 0x94d049bb133111eb;
	return (mixed ^ mixed >> 31) % bound;
}

void fill(uint8_t *bytes, size_t size, uint64_t seed)
{
	uint64_t word = random_below(&seed, UINT64_MAX);

	for (size_t n = 0; n < size; n++)
		bytes[n] = (uint8_t)((word >> n % 57) + n / 251);
}
