#include "core/util/shelf.h"
#include "sim/clock.h"

#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

#define KEYS 60

static struct dice dice;

static uint64_t roll(struct shelf *shelf)
{
	(void)shelf;
	return dice_next(&dice);
}

/* An item as the test remembers it. */
struct noted {
	bool present, orphan, has_children;
	uint8_t holds;
	uint64_t size, entered, used, uses;
};

/* The lowest may go. */
static uint64_t rank(enum eviction policy, const struct noted *item)
{
	uint64_t by_uses = item->uses << 32 | item->entered;

	switch (policy) {
	case EVICT_FIFO:
		return item->entered;
	case EVICT_RANDOM:
		return 0;
	case EVICT_LRU:
		return item->used;
	case EVICT_LFU:
		return by_uses;
	case EVICT_SINK_FIRST:
		return item->has_children ? by_uses : 0;
	default:
		return (uint64_t)!item->orphan << 32 | item->entered;
	}
}

static void check_victim(struct shelf *shelf, const struct noted *notes)
{
	const struct shelf_item *victim = shelf_victim(shelf, 5);
	uint64_t size = 0, held = 0, least = UINT64_MAX;

	for (const struct noted *note = notes; note < notes + KEYS; note++) {
		size += note->size;
		held += note->holds ? note->size : 0;
		if (note->present && !note->holds)
			least = LESSER(least, rank(shelf->policy, note));
	}
	assert_int_equal(shelf->size, size);
	assert_int_equal(shelf->held_size, held);
	assert_int_equal(victim != NULL, size + 5 > shelf->capacity && least != UINT64_MAX);
	if (victim)
		assert_true(!notes[victim->key].holds && rank(shelf->policy, &notes[victim->key]) == least);
}

static void change_one(struct shelf *shelf, struct noted *notes, uint64_t now)
{
	uint64_t key = dice_below(&dice, KEYS), choice = dice_below(&dice, 8);
	struct shelf_item *item = shelf_find(shelf, key);
	struct noted *note = &notes[key];

	assert_int_equal(item != NULL, note->present);
	if (!item)
		*note = (struct noted){.present = true, .entered = now, .used = now};
	if (!item || choice == 0) {
		shelf_put(shelf, key, note->size = dice_below(&dice, 10));
	} else if (choice == 1) {
		shelf_remove(shelf, item);
		*note = (struct noted){0};
	} else if (choice == 2) {
		uint8_t reason = (uint8_t)(1 << dice_below(&dice, 3));

		note->holds ^= reason;
		shelf_hold(shelf, item, reason, note->holds & reason);
	} else if (choice < 5) {
		note->orphan = dice_percent(&dice, 10);
		note->has_children = dice_percent(&dice, 98);
		shelf_link(shelf, item, note->orphan, note->has_children);
	} else {
		note->uses++;
		note->used = now;
		shelf_use(shelf, item);
	}
}

static void each_policy_picks_what_a_search_of_all_items_would(void **state)
{
	(void)state;
	for (enum eviction policy = EVICT_FIFO; policy <= EVICT_ROOT_FIRST; policy++) {
		struct shelf shelf = {.policy = policy, .random = roll};
		struct noted notes[KEYS] = {0};

		for (uint64_t now = 1; now < 20000; now++) {
			shelf.capacity = dice_below(&dice, 400);
			change_one(&shelf, notes, now);
			check_victim(&shelf, notes);
		}
		shelf_clear(&shelf);
	}
}

static void a_random_victim_is_any_item_as_often(void **state)
{
	struct shelf shelf = {.policy = EVICT_RANDOM, .random = roll};
	uint32_t picked[10] = {0};

	(void)state;
	for (uint64_t key = 0; key < COUNT(picked); key++)
		shelf_put(&shelf, key, 1);
	for (int i = 0; i < 10000; i++)
		picked[shelf_victim(&shelf, 0)->key]++;
	for (size_t key = 0; key < COUNT(picked); key++)
		assert_in_range(picked[key], 880, 1120);
	shelf_clear(&shelf);
}

static void nothing_goes_while_any_reason_holds_it(void **state)
{
	struct shelf shelf = {.policy = EVICT_DATA_DEFAULT, .capacity = 10};
	struct shelf_item *item = shelf_put(&shelf, 1, 100);

	(void)state;
	shelf_hold(&shelf, item, HOLD_PINNED, true);
	shelf_hold(&shelf, item, HOLD_OPEN, true);
	shelf_hold(&shelf, item, HOLD_OPEN, false);
	assert_null(shelf_victim(&shelf, 0));
	assert_false(shelf_fits(&shelf, 0));
	shelf_hold(&shelf, item, HOLD_PINNED, false);
	assert_ptr_equal(shelf_victim(&shelf, 0), item);
	shelf_clear(&shelf);
}

static void count_removal(struct shelf *shelf, struct shelf_item *item)
{
	(void)shelf;
	++*(int *)item->detail;
}

static void a_path_keeps_the_uses_that_its_data_had(void **state)
{
	struct shelf data = {.policy = EVICT_DATA_DEFAULT, .capacity = 10};
	struct shelf paths = {.policy = EVICT_PATHS_DEFAULT, .capacity = 2, .removed = count_removal};
	int removals = 0;

	(void)state;
	shelf_put(&data, 1, 10)->detail = &removals;
	shelf_use(&data, shelf_find(&data, 1));
	shelf_move(&data, shelf_victim(&data, 1), &paths, 1);
	shelf_put(&paths, 2, 1)->detail = &removals;
	assert_true(data.size == 0 && removals == 0);
	assert_int_equal(shelf_victim(&paths, 1)->key, 2);
	shelf_clear(&data);
	shelf_clear(&paths);
	assert_int_equal(removals, 2);
}

static void empty_items_are_bounded_by_their_number(void **state)
{
	struct shelf shelf = {.policy = EVICT_LRU, .capacity = 1};

	(void)state;
	for (uint64_t key = 0; key < SHELF_ITEMS_MAX; key++)
		shelf_put(&shelf, key << 32, 0);
	assert_null(shelf_victim(&shelf, 0));
	shelf_put(&shelf, 1, 0);
	shelf_use(&shelf, shelf_find(&shelf, 0));
	assert_int_equal(shelf_victim(&shelf, 0)->key, (uint64_t)1 << 32);
	shelf_clear(&shelf);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(each_policy_picks_what_a_search_of_all_items_would),
		cmocka_unit_test(a_random_victim_is_any_item_as_often),
		cmocka_unit_test(nothing_goes_while_any_reason_holds_it),
		cmocka_unit_test(a_path_keeps_the_uses_that_its_data_had),
		cmocka_unit_test(empty_items_are_bounded_by_their_number),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
