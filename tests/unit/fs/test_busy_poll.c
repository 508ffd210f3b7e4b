#include "fs/busy_poll.h"

#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

static usec now = SECONDS(1);

static void serve(struct tempo *tempo, unsigned count, usec gap)
{
	while (count--) {
		now += gap + 5;
		tempo_note_request(tempo, now - 5, now);
	}
}

static void only_a_run_of_quick_requests_is_waited_for_and_not_for_long(void **state)
{
	struct tempo tempo = {0};

	(void)state;
	serve(&tempo, 100, MILLISECONDS(1));
	assert_false(tempo_lingers(&tempo, now));
	serve(&tempo, 5, 20);
	assert_false(tempo_lingers(&tempo, now));
	serve(&tempo, 100, 20);
	assert_true(tempo_lingers(&tempo, now + 20));
	assert_false(tempo_lingers(&tempo, now + 100));
	serve(&tempo, 1, MILLISECONDS(1));
	assert_true(tempo_lingers(&tempo, now));
	serve(&tempo, 1, MILLISECONDS(1));
	assert_false(tempo_lingers(&tempo, now));
}

static void a_busy_machine_is_seldom_tried_and_a_quiet_one_soon_again(void **state)
{
	const usec slice = MILLISECONDS(3);
	struct tempo tempo = {0};
	unsigned tries = 0;

	(void)state;
	for (usec end = now + SECONDS(10); now < end; serve(&tempo, 1, 20)) {
		if (!tempo_lingers(&tempo, now))
			continue;
		tempo_note_yield(&tempo, now, now + slice);
		now += slice;
		tries++;
	}
	assert_in_range(tries, 5, 20);
	serve(&tempo, SECONDS(1) / 25, 20);
	assert_true(tempo_lingers(&tempo, now));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(only_a_run_of_quick_requests_is_waited_for_and_not_for_long),
		cmocka_unit_test(a_busy_machine_is_seldom_tried_and_a_quiet_one_soon_again),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
