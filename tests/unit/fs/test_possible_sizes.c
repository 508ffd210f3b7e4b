#include "fs/possible_sizes.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>

#include <cmocka.h>

static void the_kernels_size_is_in_the_set_whichever_replies_it_discards(void **state)
{
	unsigned short dice[3] = {1, 2, 3};
	struct sizes sizes = {0};
	uint64_t kernel = 0;

	(void)state;
	for (int step = 0; step < 100000; step++) {
		uint64_t size = nrand48(dice) % 64;
		long choice = nrand48(dice) % 8;

		if (choice == 0) {
			sizes_set(&sizes, size);
			kernel = size;
		} else if (choice < 3) {
			sizes_raise(&sizes, size);
			kernel = size > kernel ? size : kernel;
		} else {
			sizes_add(&sizes, size);
			kernel = choice % 2 ? size : kernel;
		}
		assert_true(sizes_contain(&sizes, kernel));
		assert_in_range(kernel, sizes_least(&sizes), sizes_most(&sizes));
	}
}

static void a_write_at_the_end_leaves_one_size(void **state)
{
	struct sizes sizes = {0};

	(void)state;
	sizes_add(&sizes, 10);
	assert_true(sizes_contain(&sizes, 0) && sizes_contain(&sizes, 10) && !sizes_contain(&sizes, 5));
	sizes_add(&sizes, 20);
	sizes_raise(&sizes, 30);
	assert_true(sizes_least(&sizes) == 30 && sizes_most(&sizes) == 30);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(the_kernels_size_is_in_the_set_whichever_replies_it_discards),
		cmocka_unit_test(a_write_at_the_end_leaves_one_size),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
