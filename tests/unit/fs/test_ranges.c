/* Tests sets of byte ranges against a bitmap, and at the largest offset. */
#include "fs/ranges.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>

#include <cmocka.h>

#define BITS 40

static void ranges_agree_with_a_bitmap(void **state)
{
	unsigned short seed[3] = {1, 2, 3};
	struct ranges ranges = {0};
	uint64_t bitmap = 0;

	(void)state;
	for (int step = 0; step < 20000; step++) {
		uint64_t first = nrand48(seed) % (BITS - 8), size = 1 + nrand48(seed) % 8;
		uint64_t bits = ((1ULL << size) - 1) << first;
		bool adding = nrand48(seed) % 2;

		(adding ? ranges_add : ranges_remove)(&ranges, (struct range){first, first + size - 1});
		bitmap = adding ? bitmap | bits : bitmap & ~bits;
		for (uint64_t bit = 0; bit < BITS; bit++)
			assert_int_equal(ranges_overlap(&ranges, (struct range){bit, bit}),
					 (bitmap >> bit) & 1);
		assert_int_equal(ranges.count, __builtin_popcountll(bitmap & ~(bitmap << 1)));
	}
	ranges_clear(&ranges);
}

static void a_range_may_reach_the_largest_offset(void **state)
{
	struct ranges ranges = {0};

	(void)state;
	ranges_add(&ranges, (struct range){0, INT64_MAX});
	ranges_remove(&ranges, (struct range){0, INT64_MAX - 1});
	assert_true(ranges_overlap(&ranges, (struct range){INT64_MAX, INT64_MAX}));
	ranges_remove(&ranges, (struct range){0, INT64_MAX});
	assert_int_equal(ranges.count, 0);
	ranges_clear(&ranges);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(ranges_agree_with_a_bitmap),
		cmocka_unit_test(a_range_may_reach_the_largest_offset),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
