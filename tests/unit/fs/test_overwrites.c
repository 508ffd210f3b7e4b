/* Tests which bytes a writeback leaves out. */
#include "fs/overwrites.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>

#include <cmocka.h>

#define BYTES 48

static uint64_t bits_of(struct span span)
{
	return ((1ULL << (span.to - span.from)) - 1) << span.from;
}

static struct span random_span(unsigned short seed[3])
{
	uint64_t from = nrand48(seed) % (BYTES - 12);

	return (struct span){from, from + 1 + nrand48(seed) % 12};
}

/* The bytes that a writeback of the span would write. */
static uint64_t written_back(const struct overwrites *overwrites, struct span span)
{
	uint64_t bits = 0;

	while (span.from < span.to) {
		struct span gap = overwrites_first_gap(overwrites, span);

		assert_true(gap.from >= span.from && gap.to <= span.to && gap.to > span.from);
		bits |= bits_of(gap);
		span.from = gap.to;
	}
	return bits;
}

static void a_writeback_leaves_out_just_the_bytes_that_were_changed_and_not_read_again(void **state)
{
	unsigned short seed[3] = {1, 2, 3};
	struct overwrites overwrites = {0};
	uint64_t changed = 0;

	(void)state;
	for (int step = 0; step < 20000; step++) {
		struct span span = random_span(seed), page = random_span(seed);

		if (nrand48(seed) % 2) {
			overwrite_end(overwrites_begin(&overwrites, WHOLE_FILE), span, 1);
			changed |= bits_of(span);
		} else {
			overwrites_forget(&overwrites, span);
			changed &= ~bits_of(span);
		}
		assert_int_equal(written_back(&overwrites, page), bits_of(page) & ~changed);
	}
	overwrites_clear(&overwrites);
}

static void a_change_that_is_under_way_outlasts_a_read(void **state)
{
	struct overwrites overwrites = {0};
	struct overwrite *change = overwrites_begin(&overwrites, (struct span){4, 8});

	(void)state;
	overwrites_forget(&overwrites, WHOLE_FILE);
	assert_true(overwrites_under_way(&overwrites, (struct span){7, 9}));
	assert_false(overwrites_under_way(&overwrites, (struct span){8, 9}));
	overwrite_end(change, (struct span){0}, 1);
	assert_true(LIST_EMPTY(&overwrites));
}

static void only_old_changes_whose_pages_were_dropped_are_pruned(void **state)
{
	struct overwrites overwrites = {0};

	(void)state;
	for (uint64_t byte = 0; byte < OVERWRITES_KEPT + 4; byte++)
		overwrite_end(overwrites_begin(&overwrites, WHOLE_FILE), (struct span){byte, byte + 1}, byte);
	overwrites_prune(&overwrites, 2);
	assert_int_equal(overwrites_first_gap(&overwrites, WHOLE_FILE).to, 2);
	overwrites_prune(&overwrites, UINT64_MAX);
	assert_int_equal(overwrites_first_gap(&overwrites, WHOLE_FILE).to, 4);
	overwrites_clear(&overwrites);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(a_writeback_leaves_out_just_the_bytes_that_were_changed_and_not_read_again),
		cmocka_unit_test(a_change_that_is_under_way_outlasts_a_read),
		cmocka_unit_test(only_old_changes_whose_pages_were_dropped_are_pruned),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
