/* Tests that the set of possible sizes always contains the kernel's size. */
#include "fs/possible_sizes.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>

#include <cmocka.h>

static void the_kernels_size_is_in_the_set_whichever_replies_it_discards(void **state)
{
	unsigned short seed[3] = {1, 2, 3};
	struct possible_sizes sizes = {0};
	uint64_t kernel = 0;

	(void)state;
	for (int step = 0; step < 100000; step++) {
		uint64_t size = nrand48(seed) % 64;
		long choice = nrand48(seed) % 8;

		if (choice == 0) {
			possible_sizes_set(&sizes, size);
			kernel = size;
		} else if (choice < 3) {
			possible_sizes_raise(&sizes, size);
			kernel = size > kernel ? size : kernel;
		} else {
			possible_sizes_add(&sizes, size);
			kernel = choice % 2 ? size : kernel;
		}
		assert_true(possible_sizes_contain(&sizes, kernel));
		assert_in_range(kernel, possible_sizes_min(&sizes), possible_sizes_max(&sizes));
	}
}

static void a_write_at_the_end_leaves_one_size(void **state)
{
	struct possible_sizes sizes = {0};

	(void)state;
	possible_sizes_add(&sizes, 10);
	assert_true(possible_sizes_contain(&sizes, 0) && possible_sizes_contain(&sizes, 10) &&
		    !possible_sizes_contain(&sizes, 5));
	possible_sizes_add(&sizes, 20);
	possible_sizes_raise(&sizes, 30);
	assert_true(possible_sizes_min(&sizes) == 30 && possible_sizes_max(&sizes) == 30);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(the_kernels_size_is_in_the_set_whichever_replies_it_discards),
		cmocka_unit_test(a_write_at_the_end_leaves_one_size),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
