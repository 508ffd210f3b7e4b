/* Tests of the eviction queue, whose choices are compared with a plain model of each policy. */
#include "core/util/eviction_queue.h"
#include "sim/random.h"

#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

#define KEYS 60

static struct random generator;

static uint64_t draw_random(struct eviction_queue *queue)
{
	(void)queue;
	return random_next(&generator);
}

/* An item as the test remembers it. */
struct model_item {
	bool present, orphan, has_children;
	uint8_t protections;
	uint64_t size, entered, used, uses;
};

/* An item of the lowest rank may be evicted. */
static uint64_t rank(enum eviction_policy policy, const struct model_item *item)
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

static void check_victim(struct eviction_queue *queue, const struct model_item *model)
{
	const struct eviction_item *victim = eviction_queue_victim(queue, 5);
	uint64_t size = 0, protected_size = 0, least = UINT64_MAX;

	for (const struct model_item *expected = model; expected < model + KEYS; expected++) {
		size += expected->size;
		protected_size += expected->protections ? expected->size : 0;
		if (expected->present && !expected->protections)
			least = LESSER(least, rank(queue->policy, expected));
	}
	assert_int_equal(queue->size, size);
	assert_int_equal(queue->protected_size, protected_size);
	assert_int_equal(victim != NULL, size + 5 > queue->capacity && least != UINT64_MAX);
	if (victim)
		assert_true(!model[victim->key].protections &&
			    rank(queue->policy, &model[victim->key]) == least);
}

static void change_one(struct eviction_queue *queue, struct model_item *model, uint64_t now)
{
	uint64_t key = random_below(&generator, KEYS), choice = random_below(&generator, 8);
	struct eviction_item *item = eviction_queue_find(queue, key);
	struct model_item *expected = &model[key];

	assert_int_equal(item != NULL, expected->present);
	if (!item)
		*expected = (struct model_item){.present = true, .entered = now, .used = now};
	if (!item || choice == 0) {
		eviction_queue_put(queue, key, expected->size = random_below(&generator, 10));
	} else if (choice == 1) {
		eviction_queue_remove(queue, item);
		*expected = (struct model_item){0};
	} else if (choice == 2) {
		uint8_t reason = (uint8_t)(1 << random_below(&generator, 3));

		expected->protections ^= reason;
		eviction_queue_protect(queue, item, reason, expected->protections & reason);
	} else if (choice < 5) {
		expected->orphan = random_percent(&generator, 10);
		expected->has_children = random_percent(&generator, 98);
		eviction_queue_link(queue, item, expected->orphan, expected->has_children);
	} else {
		expected->uses++;
		expected->used = now;
		eviction_queue_use(queue, item);
	}
}

static void each_policy_picks_what_a_search_of_all_items_would(void **state)
{
	(void)state;
	for (enum eviction_policy policy = EVICT_FIFO; policy <= EVICT_ROOT_FIRST; policy++) {
		struct eviction_queue queue = {.policy = policy, .random = draw_random};
		struct model_item model[KEYS] = {0};

		for (uint64_t now = 1; now < 20000; now++) {
			queue.capacity = random_below(&generator, 400);
			change_one(&queue, model, now);
			check_victim(&queue, model);
		}
		eviction_queue_clear(&queue);
	}
}

static void a_random_victim_is_any_item_as_often(void **state)
{
	struct eviction_queue queue = {.policy = EVICT_RANDOM, .random = draw_random};
	uint32_t picked[10] = {0};

	(void)state;
	for (uint64_t key = 0; key < COUNT(picked); key++)
		eviction_queue_put(&queue, key, 1);
	for (int i = 0; i < 10000; i++)
		picked[eviction_queue_victim(&queue, 0)->key]++;
	for (size_t key = 0; key < COUNT(picked); key++)
		assert_in_range(picked[key], 880, 1120);
	eviction_queue_clear(&queue);
}

static void nothing_is_evicted_while_any_reason_protects_it(void **state)
{
	struct eviction_queue queue = {.policy = EVICT_DATA_DEFAULT, .capacity = 10};
	struct eviction_item *item = eviction_queue_put(&queue, 1, 100);

	(void)state;
	eviction_queue_protect(&queue, item, PROTECT_PINNED, true);
	eviction_queue_protect(&queue, item, PROTECT_OPEN, true);
	eviction_queue_protect(&queue, item, PROTECT_OPEN, false);
	assert_null(eviction_queue_victim(&queue, 0));
	assert_false(eviction_queue_fits(&queue, 0));
	eviction_queue_protect(&queue, item, PROTECT_PINNED, false);
	assert_ptr_equal(eviction_queue_victim(&queue, 0), item);
	eviction_queue_clear(&queue);
}

static void count_removal(struct eviction_queue *queue, struct eviction_item *item)
{
	(void)queue;
	++*(int *)item->detail;
}

static void a_path_keeps_the_uses_that_its_data_had(void **state)
{
	struct eviction_queue data = {.policy = EVICT_DATA_DEFAULT, .capacity = 10};
	struct eviction_queue paths = {
		.policy = EVICT_PATHS_DEFAULT, .capacity = 2, .removed = count_removal};
	int removals = 0;

	(void)state;
	eviction_queue_put(&data, 1, 10)->detail = &removals;
	eviction_queue_use(&data, eviction_queue_find(&data, 1));
	eviction_queue_move(&data, eviction_queue_victim(&data, 1), &paths, 1);
	eviction_queue_put(&paths, 2, 1)->detail = &removals;
	assert_true(data.size == 0 && removals == 0);
	assert_int_equal(eviction_queue_victim(&paths, 1)->key, 2);
	eviction_queue_clear(&data);
	eviction_queue_clear(&paths);
	assert_int_equal(removals, 2);
}

static void empty_items_are_bounded_by_their_number(void **state)
{
	struct eviction_queue queue = {.policy = EVICT_LRU, .capacity = 1};

	(void)state;
	for (uint64_t key = 0; key < EVICTION_ITEMS_MAX; key++)
		eviction_queue_put(&queue, key << 32, 0);
	assert_null(eviction_queue_victim(&queue, 0));
	eviction_queue_put(&queue, 1, 0);
	eviction_queue_use(&queue, eviction_queue_find(&queue, 0));
	assert_int_equal(eviction_queue_victim(&queue, 0)->key, (uint64_t)1 << 32);
	eviction_queue_clear(&queue);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(each_policy_picks_what_a_search_of_all_items_would),
		cmocka_unit_test(a_random_victim_is_any_item_as_often),
		cmocka_unit_test(nothing_is_evicted_while_any_reason_protects_it),
		cmocka_unit_test(a_path_keeps_the_uses_that_its_data_had),
		cmocka_unit_test(empty_items_are_bounded_by_their_number),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
