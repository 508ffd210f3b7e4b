/* Tests blobs, and the segments that contain them. */
#include "fixture.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/inotify.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

static uint8_t expected[DISK_BLOB_MAX], actual[DISK_BLOB_MAX];

static struct blob append(struct fixture *fixture, size_t size, uint64_t seed)
{
	fill(expected, size, seed);
	return fixture->disk->append(fixture->disk, slice_of(expected, size));
}

static void check(struct fixture *fixture, struct blob blob, uint64_t seed)
{
	fill(expected, blob.size, seed);
	assert_int_equal(fixture_read(fixture, &blob, actual), 0);
	assert_true(slice_equal(slice_of(actual, blob.size), slice_of(expected, blob.size)));
}

static void evict(struct fixture *fixture, uint32_t segment)
{
	int fd = open(fixture_segment(fixture, segment), O_RDONLY | O_CLOEXEC);

	assert_int_equal(posix_fadvise(fd, 0, 0, POSIX_FADV_DONTNEED), 0);
	close(fd);
}

static void blobs_read_back_from_memory_from_the_cache_and_from_the_device(void **state)
{
	struct fixture *fixture = *state;
	static struct blob blobs[1500];
	struct segment segment = {0};
	struct stat info;
	uint64_t random_state = 1;

	for (size_t n = 0; n < COUNT(blobs); n++) {
		blobs[n] = append(fixture, n % 2 ? DISK_BLOB_MAX : random_below(&random_state, DISK_BLOB_MAX),
				  n);
		size_t earlier = random_below(&random_state, n + 1);

		check(fixture, blobs[n], n);
		check(fixture, blobs[earlier], earlier);
		for (fixture_turn(fixture, 100); fixture->disk->busy(fixture->disk);
		     fixture_turn(fixture, 100))
			fixture_await_wake(fixture);
	}
	assert_int_equal(store_flush(fixture->store), 0);
	while (fixture->disk->next_segment(fixture->disk, segment.id, &segment) && segment.sealed) {
		assert_int_equal(stat(fixture_segment(fixture, segment.id), &info), 0);
		assert_int_equal(segment.size, info.st_size);
		assert_in_range(segment.size, 31 * MIB, 33 * MIB);
		evict(fixture, segment.id);
	}
	assert_int_equal(segment.id, 3);
	for (size_t n = COUNT(blobs); n-- > 0;)
		check(fixture, blobs[n], n);
}

static void a_damaged_cut_or_missing_blob_gives_eio(void **state)
{
	struct fixture *fixture = *state;
	struct blob blobs[4];

	for (size_t n = 0; n < COUNT(blobs); n++) {
		blobs[n] = append(fixture, 5000, n);
		fixture->disk->seal(fixture->disk);
	}
	fixture_close(fixture);
	flip_byte(fixture_segment(fixture, blobs[0].segment), blobs[0].offset + 4999);
	assert_int_equal(truncate(fixture_segment(fixture, blobs[1].segment), 100), 0);
	assert_int_equal(unlink(fixture_segment(fixture, blobs[2].segment)), 0);
	fixture_open(fixture);

	for (size_t n = 0; n < 3; n++) {
		assert_int_equal(fixture_read(fixture, &blobs[n], actual), -EIO);
		/* A repair reads the blob again, and would never end if that read had to wait anew. */
		assert_int_equal(fixture->disk->read(fixture->disk, &blobs[n], actual), -EIO);
	}
	check(fixture, blobs[3], 3);
	assert_null(store_failure(fixture->store));
}

static void a_read_txn_keeps_no_dropped_segment(void **state)
{
	struct fixture *fixture = *state;
	struct disk *disk = fixture->disk;
	struct blob blob = append(fixture, 5000, 1);
	struct read_txn *txn = disk->open_read_txn(disk);
	int removals = inotify_init1(IN_CLOEXEC);
	struct segment first;

	assert_true(inotify_add_watch(removals, fixture_file(fixture, "segments"), IN_DELETE) >= 0);
	disk->seal(disk);

	disk->drop(disk, blob.segment);
	assert_true(disk->next_segment(disk, 0, &first) && first.id > blob.segment);
	assert_true(disk->used(disk) >= 5000);
	/* The drop waits for a checkpoint, and the disk stays busy until that has ended. */
	while (!disk->busy(disk)) {
		fixture_put(fixture, "key", "value");
		disk->close_read_txn(disk, disk->open_read_txn(disk));
	}
	for (fixture_turn(fixture, 0); disk->busy(disk); fixture_turn(fixture, 0))
		fixture_await_wake(fixture);
	assert_true(read(removals, actual, sizeof(actual)) > 0);
	close(removals);
	assert_true(disk->used(disk) < 5000);
	assert_int_equal(access(fixture_segment(fixture, blob.segment), F_OK), -1);
	assert_int_equal(fixture_read(fixture, &blob, actual), -EIO);
	disk->close_read_txn(disk, txn);
}

static void many_segments_are_read_with_few_descriptors(void **state)
{
	struct fixture *fixture = *state;
	struct blob blobs[200];
	struct rlimit usual;

	for (size_t n = 0; n < COUNT(blobs); n++) {
		blobs[n] = append(fixture, 100, n);
		fixture->disk->seal(fixture->disk);
	}
	fixture_reopen(fixture);
	assert_int_equal(getrlimit(RLIMIT_NOFILE, &usual), 0);
	assert_int_equal(setrlimit(RLIMIT_NOFILE, &(struct rlimit){40, usual.rlim_max}), 0);
	for (size_t n = 0; n < COUNT(blobs); n++)
		check(fixture, blobs[n], n);
	assert_int_equal(setrlimit(RLIMIT_NOFILE, &usual), 0);
}

static void room_shrinks_with_what_is_appended(void **state)
{
	struct fixture *fixture = *state;
	uint64_t before = fixture->disk->room(fixture->disk);

	append(fixture, DISK_BLOB_MAX, 1);
	assert_in_range(before - fixture->disk->room(fixture->disk), DISK_BLOB_MAX, DISK_BLOB_MAX + KIB);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		STORE_TEST(blobs_read_back_from_memory_from_the_cache_and_from_the_device),
		STORE_TEST(a_damaged_cut_or_missing_blob_gives_eio),
		STORE_TEST(a_read_txn_keeps_no_dropped_segment),
		STORE_TEST(many_segments_are_read_with_few_descriptors),
		STORE_TEST(room_shrinks_with_what_is_appended),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
