/* Tests the bounds on what channels queue. The loop never runs, so nothing is sent. */
#include "net/channel.h"

#include <event2/event.h>
#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

#define STUCK 12
#define ROUNDS 14 /* Each channel gets this many of the largest message, which is within its own bound. */

static struct channel *idle_channel(struct channel_group *group)
{
	static struct channel_owner owner;
	int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);

	assert_true(fd >= 0);
	return channel_accept(group, fd, &owner);
}

static size_t fill_all(struct channel *stuck[STUCK])
{
	struct buffer *large = buffer_new(MESSAGE_MAX);
	size_t total = 0;

	for (size_t n = 0; n < (size_t)STUCK * ROUNDS; n++)
		channel_send(stuck[n % STUCK], LANE_BULK, large);
	for (size_t n = 0; n < STUCK; n++)
		total += channel_backlog(stuck[n], LANE_BULK);
	buffer_unref(large);
	return total;
}

static void stuck_channels_share_one_bound_and_a_modest_one_is_spared(void **state)
{
	struct event_base *base = event_base_new();
	struct identity *identity = identity_generate();
	struct channel_group *group = channel_group_new(base, identity);
	struct channel *stuck[STUCK], *modest = idle_channel(group);
	struct buffer *small = buffer_new(KIB);

	(void)state;
	/* Run twice, since closing the channels must give their share back. */
	for (size_t pass = 1; pass <= 2; pass++) {
		for (size_t n = 0; n < STUCK; n++)
			stuck[n] = idle_channel(group);
		assert_in_range(fill_all(stuck), 250 * MIB, 256 * MIB + STUCK * MESSAGE_MAX);
		channel_send(modest, LANE_CONTROL, small);
		assert_int_equal(channel_backlog(modest, LANE_CONTROL), pass * KIB);
		for (size_t n = 0; n < STUCK; n++)
			channel_close(stuck[n]);
	}
	channel_close(modest);
	buffer_unref(small);
	channel_group_free(group);
	identity_free(identity);
	event_base_free(base);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(stuck_channels_share_one_bound_and_a_modest_one_is_spared),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
