/* Tests cells and read transactions against a model in a plain array. */
#include "fixture.h"

#include <stdio.h>
#include <string.h>

#define GROUPS 4 /* The keys of a group share their first byte. */
#define GROUP_KEYS 150
#define KEYS ((size_t)GROUPS * GROUP_KEYS)
#define READ_TXNS 3
#define VALUE_MAX 9000 /* Bytes: some values overflow a page of the index. */

struct model {
	struct read_txn *txn;
	uint64_t seeds[KEYS]; /* The seed of each key's value, or 0 if it has none. */
};

/* Keys have several lengths, and sort in the order of their numbers. The keys of each group differ at another
 * offset, and some only by the zeros at their end. */
static struct slice key_of(size_t number)
{
	static const size_t offsets[GROUPS] = {1, 8, 15, 16};
	static uint8_t key[DISK_KEY_MAX];
	size_t offset = offsets[number / GROUP_KEYS];

	memset(key, 0, sizeof(key));
	key[0] = (uint8_t)(number / GROUP_KEYS);
	key[offset] = (uint8_t)(number % GROUP_KEYS / 2);
	return slice_of(key, number % 2 == 0 ? offset + 1 : number % 7 == 0 ? DISK_KEY_MAX : offset + 2);
}

static struct slice value_of(uint64_t seed)
{
	static uint8_t value[VALUE_MAX];
	size_t size = seed % 50 == 0 ? seed % VALUE_MAX : seed % 40;

	fill(value, size, seed);
	return slice_of(value, size);
}

static void check_get(struct disk *disk, const struct model *model, size_t number)
{
	struct slice value;

	assert_int_equal(disk->get(disk, model->txn, key_of(number), &value), model->seeds[number] != 0);
	assert_true(!model->seeds[number] || slice_equal(value, value_of(model->seeds[number])));
}

static void check_seek(struct disk *disk, const struct model *model, size_t from, size_t prefix)
{
	size_t end = prefix ? (from / GROUP_KEYS + 1) * GROUP_KEYS : KEYS, next = from;
	struct slice key, value;

	while (next < end && !model->seeds[next])
		next++;
	assert_int_equal(disk->seek(disk, model->txn, key_of(from), prefix, &key, &value), next < end);
	assert_true(next == end ||
		    (slice_equal(key, key_of(next)) && slice_equal(value, value_of(model->seeds[next]))));
}

static void change(struct disk *disk, struct model *present, uint64_t *random_state)
{
	size_t number = random_below(random_state, KEYS), other = random_below(random_state, KEYS);
	uint64_t kind = random_below(random_state, 40);
	struct slice value;

	if (kind == 0) {
		for (size_t end = LESSER(KEYS, number + other / 5); number < end; number++) {
			disk->remove(disk, key_of(number));
			present->seeds[number] = 0;
		}
	} else if (kind < 8 && disk->get(disk, NULL, key_of(other), &value)) {
		disk->put(disk, key_of(number), value);
		present->seeds[number] = present->seeds[other];
	} else {
		present->seeds[number] = 1 + random_below(random_state, UINT32_MAX);
		disk->put(disk, key_of(number), value_of(present->seeds[number]));
	}
}

static void close_read_txn(struct disk *disk, struct model *model)
{
	if (model->txn)
		disk->close_read_txn(disk, model->txn);
	model->txn = NULL;
}

static void run_random_steps(struct fixture *fixture, struct model *present, uint64_t random_state)
{
	struct disk *disk = fixture->disk;
	struct model past[READ_TXNS] = {0};

	for (int step = 0; step < 20000; step++) {
		struct model *some = &past[random_below(&random_state, READ_TXNS)],
			     *read = some->txn ? some : present;
		uint64_t kind = random_below(&random_state, 1000);

		if (kind < 400) {
			change(disk, present, &random_state);
		} else if (kind < 600) {
			check_get(disk, kind % 2 ? present : read, random_below(&random_state, KEYS));
		} else if (kind < 950) {
			check_seek(disk, kind % 3 ? present : read, random_below(&random_state, KEYS),
				   kind % 2);
		} else if (kind < 997) {
			fixture_turn(fixture, kind == 950 ? SECONDS(5) : MILLISECONDS(kind % 2));
		} else if (some->txn) {
			close_read_txn(disk, some);
		} else {
			*some = *present;
			some->txn = disk->open_read_txn(disk);
		}
	}
	for (size_t n = 0; n < READ_TXNS; n++)
		close_read_txn(disk, &past[n]);
}

static void cells_and_read_txns_match_a_model_across_checkpoints_and_restarts(void **state)
{
	struct fixture *fixture = *state;
	struct model present = {0};

	for (uint64_t seed = 1; seed <= 30; seed++) {
		run_random_steps(fixture, &present, seed << 32);
		fixture_reopen(fixture);
		for (size_t number = 0; number < KEYS; number++)
			check_get(fixture->disk, &present, number);
	}
}

static struct slice queue_key(unsigned number)
{
	static char key[16];

	snprintf(key, sizeof(key), "q%08u", number);
	return slice_of_text(key);
}

/* Stepping over the removed cells at each seek would take 10^10 steps, and so far more than the timeout. */
static void a_long_queue_is_consumed_from_its_front_while_cells_come_back_behind(void **state)
{
	struct fixture *fixture = *state;
	struct disk *disk = fixture->disk;
	const unsigned length = 150000;
	struct slice key, value;

	for (unsigned n = 0; n < length; n++)
		disk->put(disk, queue_key(n), slice_of_text("item"));
	fixture_reopen(fixture);
	disk = fixture->disk;
	for (unsigned n = 0; n < length; n++) {
		assert_true(disk->seek(disk, NULL, slice_of_text("q"), 1, &key, &value));
		assert_true(slice_equal(key, queue_key(n)));
		disk->remove(disk, key);

		disk->put(disk, queue_key(n / 2), slice_of_text("again"));
		assert_true(disk->seek(disk, NULL, slice_of_text("q"), 1, &key, &value));
		assert_true(slice_equal(key, queue_key(n / 2)));
		disk->remove(disk, key);
	}
	assert_false(disk->seek(disk, NULL, slice_of("", 0), 0, &key, &value));
}

static void the_largest_value_is_kept(void **state)
{
	struct fixture *fixture = *state;
	static uint8_t large[DISK_VALUE_MAX];
	struct slice value;

	fill(large, sizeof(large), 1);
	fixture->disk->put(fixture->disk, slice_of_text("large"), slice_of(large, sizeof(large)));
	fixture_reopen(fixture);
	assert_true(fixture->disk->get(fixture->disk, NULL, slice_of_text("large"), &value));
	assert_true(slice_equal(value, slice_of(large, sizeof(large))));
}

static void a_flood_of_cells_makes_the_disk_busy_until_a_wake(void **state)
{
	struct fixture *fixture = *state;
	struct disk *disk = fixture->disk;
	static const uint8_t value[KIB];

	for (unsigned n = 0; !disk->busy(disk); n++) {
		assert_true(n < 32 * KIB);
		disk->put(disk, queue_key(n), slice_of(value, sizeof(value)));
	}
	for (bool busy = true; busy; busy = disk->busy(disk)) {
		fixture_turn(fixture, 0);
		fixture_await_wake(fixture);
	}
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		STORE_TEST(cells_and_read_txns_match_a_model_across_checkpoints_and_restarts),
		STORE_TEST(a_long_queue_is_consumed_from_its_front_while_cells_come_back_behind),
		STORE_TEST(the_largest_value_is_kept),
		STORE_TEST(a_flood_of_cells_makes_the_disk_busy_until_a_wake),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
