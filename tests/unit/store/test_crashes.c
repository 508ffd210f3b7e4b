/* Tests what a store keeps after kill -9, a loss of power, or a failed flush. */
#include "device.h"

#include <errno.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>

#define KEYS 64
#define CHANGES_PER_TURN 4
#define BLOB_MAX 3000
#define ROUNDS 150

/* Each cell names the turn that wrote it, and a blob whose content follows from that. */
struct stamp {
	uint64_t turn;
	struct blob blob;
};

static uint8_t key_of(uint64_t turn, uint64_t change)
{
	uint64_t random_state = turn * CHANGES_PER_TURN + change;

	return (uint8_t)random_below(&random_state, KEYS);
}

/* Returns the turn that last set `key`, or 0 if it is unset. The first change of a turn is a removal. */
static uint64_t last_writer(uint8_t key, uint64_t turns)
{
	for (uint64_t turn = turns; turn > 0; turn--)
		for (uint64_t change = CHANGES_PER_TURN; change-- > 0;)
			if (key_of(turn, change) == key)
				return change ? turn : 0;
	return 0;
}

static bool read_stamp(struct disk *disk, uint8_t key, struct stamp *stamp)
{
	struct slice value;

	*stamp = (struct stamp){0};
	if (!disk->get(disk, NULL, slice_of(&key, 1), &value))
		return false;
	assert_int_equal(value.size, sizeof(*stamp));
	memcpy(stamp, value.data, sizeof(*stamp));
	return true;
}

static uint64_t turns_done(struct disk *disk)
{
	struct stamp stamp;

	read_stamp(disk, KEYS, &stamp);
	return stamp.turn;
}

static void drop_unused(struct disk *disk)
{
	uint32_t oldest = UINT32_MAX;
	struct segment segment;
	struct stamp stamp;

	for (uint8_t key = 0; key < KEYS; key++)
		if (read_stamp(disk, key, &stamp))
			oldest = LESSER(oldest, stamp.blob.segment);
	while (disk->next_segment(disk, 0, &segment) && segment.sealed && segment.id < oldest)
		disk->drop(disk, segment.id);
}

static void run_turn(struct disk *disk, uint64_t turn, uint64_t *random_state)
{
	struct stamp stamp = {.turn = turn};
	uint8_t content[BLOB_MAX], key = KEYS;

	disk->put(disk, slice_of(&key, 1), slice_of(&stamp, sizeof(stamp)));
	fill(content, sizeof(content), turn);
	for (uint64_t change = 0; change < CHANGES_PER_TURN; change++) {
		key = key_of(turn, change);
		stamp.blob = disk->append(disk, slice_of(content, random_below(random_state, BLOB_MAX)));
		if (change == 0)
			disk->remove(disk, slice_of(&key, 1));
		else
			disk->put(disk, slice_of(&key, 1), slice_of(&stamp, sizeof(stamp)));
		if (random_below(random_state, 50) == 0)
			disk->close_read_txn(disk, disk->open_read_txn(disk));
		if (random_below(random_state, 400) == 0)
			disk->seal(disk);
	}
	if (random_below(random_state, 20) == 0)
		drop_unused(disk);
}

/* Sets `safe` to each turn that the store calls durable. */
static _Noreturn void work_until_killed(struct fixture *fixture, _Atomic uint64_t *safe,
					uint64_t random_state)
{
	prctl(PR_SET_PDEATHSIG, SIGKILL);
	setenv("CMOCKA_TEST_ABORT", "1", true);
	fixture_open(fixture);
	struct disk *disk = fixture->disk;
	uint64_t ticket = 0, asked = 0;

	for (uint64_t turn = turns_done(disk) + 1;; turn++) {
		run_turn(disk, turn, &random_state);
		if (!asked && random_below(&random_state, 10) == 0) {
			ticket = disk->sync(disk);
			asked = turn;
		}
		fixture_turn(fixture, random_below(&random_state, 30) ? MILLISECONDS(1) : SECONDS(1));
		usleep((useconds_t)random_below(&random_state, 100));
		if (asked && disk->synced(disk) >= ticket) {
			*safe = asked;
			asked = 0;
		}
	}
}

static void check_state(struct fixture *fixture, uint64_t safe)
{
	uint64_t turns = turns_done(fixture->disk);
	uint8_t expected[BLOB_MAX], actual[BLOB_MAX];
	struct stamp stamp;

	assert_true(turns >= safe);
	for (uint8_t key = 0; key < KEYS; key++) {
		bool found = read_stamp(fixture->disk, key, &stamp);

		assert_int_equal(stamp.turn, last_writer(key, turns));
		if (!found)
			continue;
		fill(expected, stamp.blob.size, stamp.turn);
		assert_int_equal(fixture_read(fixture, &stamp.blob, actual), 0);
		assert_memory_equal(actual, expected, stamp.blob.size);
	}
}

static void crash_repeatedly(struct fixture *fixture, bool power)
{
	_Atomic uint64_t *safe =
		mmap(NULL, sizeof(*safe), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
	uint64_t random_state = 1;

	fixture_close(fixture);
	device.imaging = power;
	for (int round = 0; round < ROUNDS; round++) {
		uint64_t before = *safe;
		pid_t child = fork();
		int status = 0;

		if (child == 0)
			work_until_killed(fixture, safe, random_state);
		/* Some children are killed while they still recover from the last crash, and the others only
		 * after some work. */
		while (round % 4 && *safe == before && waitpid(child, &status, WNOHANG) == 0)
			usleep(100);
		assert_int_equal(status, 0);
		usleep((useconds_t)random_below(&random_state, round % 4 ? 30000 : 4000));
		kill(child, SIGKILL);
		assert_int_equal(waitpid(child, &status, 0), child);
		assert_true(WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL);
		if (power)
			device_lose_power(fixture, &random_state);
		if (round % 4 == 3)
			continue;
		fixture_open(fixture);
		check_state(fixture, *safe);
		*safe = turns_done(fixture->disk); /* What has been read once must survive. */
		fixture_close(fixture);
	}
	device.imaging = false;
	munmap((void *)safe, sizeof(*safe));
}

static void kill_at_any_instant_leaves_whole_turns_and_all_that_was_synced(void **state)
{
	crash_repeatedly(*state, false);
}

static void loss_of_power_leaves_whole_turns_and_all_that_was_synced(void **state)
{
	crash_repeatedly(*state, true);
}

static void the_syncs_of_one_turn_share_one_flush_and_an_idle_sync_needs_none(void **state)
{
	struct fixture *fixture = *state;
	struct disk *disk = fixture->disk;
	uint64_t ticket = 0;

	device.flushes = 0;
	for (int n = 0; n < 10; n++) {
		disk->append(disk, slice_of_text("content"));
		fixture_put(fixture, "key", "value");
		ticket = disk->sync(disk);
		assert_true(disk->synced(disk) < ticket);
	}
	fixture_turn(fixture, 0);
	fixture_await_wake(fixture);
	assert_int_equal(disk->synced(disk), ticket);
	assert_int_equal(disk->sync(disk), ticket);
	assert_int_equal(store_flush(fixture->store), 0);
	assert_int_equal(device.flushes, 1);
}

static void a_failed_flush_stops_the_store_and_is_never_retried(void **state)
{
	struct fixture *fixture = *state;
	struct disk *disk = fixture->disk;

	device.flushes = 0;
	device.failing = true;
	fixture_put(fixture, "key", "value");
	uint64_t ticket = disk->sync(disk);

	fixture_turn(fixture, 0);
	fixture_await_wake(fixture);
	device.failing = false;
	assert_string_equal(store_failure(fixture->store),
			    "cannot flush the log to its device: Input/output error");

	fixture_put(fixture, "key", "other");
	assert_int_equal(store_flush(fixture->store), -EIO);
	assert_true(disk->synced(disk) < ticket);
	assert_int_equal(store_close(fixture->store), -EIO);
	fixture->store = NULL;
	assert_int_equal(device.flushes, 1);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		STORE_TEST(kill_at_any_instant_leaves_whole_turns_and_all_that_was_synced),
		STORE_TEST(loss_of_power_leaves_whole_turns_and_all_that_was_synced),
		STORE_TEST(the_syncs_of_one_turn_share_one_flush_and_an_idle_sync_needs_none),
		STORE_TEST(a_failed_flush_stops_the_store_and_is_never_retried),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
