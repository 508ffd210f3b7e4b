/* Tests when the daemon polls for the next request, and how it backs off on a busy machine. */
#include "fs/busy_poll.h"

#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

static usec now = SECONDS(1);

static void note_requests(struct busy_poll *busy_poll, unsigned count, usec gap)
{
	while (count--) {
		now += gap + 5;
		busy_poll_note_request(busy_poll, now - 5, now);
	}
}

static void only_a_run_of_quick_requests_is_waited_for_and_not_for_long(void **state)
{
	struct busy_poll busy_poll = {0};

	(void)state;
	note_requests(&busy_poll, 100, MILLISECONDS(1));
	assert_false(busy_poll_active(&busy_poll, now));
	note_requests(&busy_poll, 5, 20);
	assert_false(busy_poll_active(&busy_poll, now));
	note_requests(&busy_poll, 100, 20);
	assert_true(busy_poll_active(&busy_poll, now + 20));
	assert_false(busy_poll_active(&busy_poll, now + 100));
	note_requests(&busy_poll, 1, MILLISECONDS(1));
	assert_true(busy_poll_active(&busy_poll, now));
	note_requests(&busy_poll, 1, MILLISECONDS(1));
	assert_false(busy_poll_active(&busy_poll, now));
}

static void a_busy_machine_is_seldom_tried_and_a_quiet_one_soon_again(void **state)
{
	const usec slice = MILLISECONDS(3);
	struct busy_poll busy_poll = {0};
	unsigned tries = 0;

	(void)state;
	for (usec end = now + SECONDS(10); now < end; note_requests(&busy_poll, 1, 20)) {
		if (!busy_poll_active(&busy_poll, now))
			continue;
		busy_poll_note_yield(&busy_poll, now, now + slice);
		now += slice;
		tries++;
	}
	assert_in_range(tries, 5, 20);
	note_requests(&busy_poll, SECONDS(1) / 25, 20);
	assert_true(busy_poll_active(&busy_poll, now));
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(only_a_run_of_quick_requests_is_waited_for_and_not_for_long),
		cmocka_unit_test(a_busy_machine_is_seldom_tried_and_a_quiet_one_soon_again),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
