/* Tests framing: reassembly, the priority of lanes, and the limits on what is received. */
#include "net/frame.h"

#include <errno.h>
#include <setjmp.h>
#include <stdarg.h>

#include <cmocka.h>

static void add(struct outbox *outbox, unsigned lane, size_t size)
{
	struct buffer *message = buffer_new(size);

	for (size_t i = 0; i < size; i++)
		message->data[i] = (uint8_t)(i % 251);
	outbox_add(outbox, lane, message);
	buffer_unref(message);
}

struct arrivals {
	struct inbox inbox;
	size_t count, sizes[64];
	unsigned lanes[64];
};

/* Move one TLS record's worth of frames from the outbox to the inbox, `step` bytes at a time. */
static void carry(struct outbox *outbox, struct arrivals *arrivals, size_t step)
{
	static uint8_t frames[FRAME_MAX];
	size_t size = outbox_take(outbox, frames, sizeof(frames));
	struct buffer *message;
	unsigned lane;

	assert_true(size > 0);
	arrivals->inbox.message_max = MESSAGE_MAX;
	for (size_t at = 0; at < size; at += step) {
		struct slice bytes = slice_of(frames + at, LESSER(step, size - at));

		while (inbox_take(&arrivals->inbox, &bytes, &lane, &message) == 1) {
			for (size_t i = 0; i < message->size; i++)
				assert_int_equal(message->data[i], i % 251);
			arrivals->lanes[arrivals->count] = lane;
			arrivals->sizes[arrivals->count++] = message->size;
			buffer_unref(message);
		}
		assert_int_equal(bytes.size, 0);
	}
}

static void messages_arrive_whole_and_in_order_however_the_stream_is_cut(void **state)
{
	static const size_t SIZES[] = {
		1, 0, FRAGMENT_MAX - 1, FRAGMENT_MAX, FRAGMENT_MAX + 1, 2 * FRAGMENT_MAX, MESSAGE_MAX, 0};
	static const size_t STEPS[] = {1, 3, 1000, FRAME_MAX};
	struct outbox outbox;

	(void)state;
	for (size_t step = 0; step < COUNT(STEPS); step++) {
		struct arrivals arrivals = {0};

		outbox_init(&outbox);
		for (size_t i = 0; i < COUNT(SIZES); i++)
			add(&outbox, LANE_DATA, SIZES[i]);
		while (outbox.footprint > 0)
			carry(&outbox, &arrivals, STEPS[step]);
		assert_int_equal(arrivals.count, COUNT(SIZES));
		assert_memory_equal(arrivals.sizes, SIZES, sizeof(SIZES));
		assert_int_equal(outbox.lanes[LANE_DATA].backlog, 0);
	}
}

static void control_overtakes_a_message_under_way(void **state)
{
	struct arrivals arrivals = {0};
	struct outbox outbox;

	(void)state;
	outbox_init(&outbox);
	add(&outbox, LANE_BULK, MIB);
	add(&outbox, LANE_DATA, MIB);
	carry(&outbox, &arrivals, FRAME_MAX);
	add(&outbox, LANE_CONTROL, 10);
	carry(&outbox, &arrivals, FRAME_MAX);
	assert_int_equal(arrivals.count, 1);
	assert_int_equal(arrivals.lanes[0], LANE_CONTROL);
	outbox_clear(&outbox);
	inbox_clear(&arrivals.inbox);
}

static void data_and_bulk_share_the_link(void **state)
{
	struct arrivals arrivals = {0};
	struct outbox outbox;

	(void)state;
	outbox_init(&outbox);
	add(&outbox, LANE_BULK, MIB);
	add(&outbox, LANE_DATA, MIB);
	for (int i = 0; i < 20; i++)
		carry(&outbox, &arrivals, FRAME_MAX);
	assert_int_equal(outbox.lanes[LANE_BULK].backlog, MIB - 10 * FRAGMENT_MAX);
	assert_int_equal(outbox.lanes[LANE_DATA].backlog, MIB - 10 * FRAGMENT_MAX);
	outbox_clear(&outbox);
	inbox_clear(&arrivals.inbox);
}

static int take(struct inbox inbox, const void *frames, size_t size)
{
	struct slice bytes = slice_of(frames, size);
	struct buffer *message;
	unsigned lane;
	int result = inbox_take(&inbox, &bytes, &lane, &message);

	inbox_clear(&inbox);
	return result;
}

static void frames_past_the_limits_are_refused(void **state)
{
	const struct inbox member = {.message_max = MESSAGE_MAX},
			   untrusted = {.message_max = 16, .handshake_only = true};
	static uint8_t changing[FRAME_MAX + FRAME_HEADER_SIZE] = {LANE_DATA, 0, 0, 1, [FRAME_MAX] = LANE_DATA,
								  0,         0, 2};

	(void)state;
	assert_int_equal(take(member, (uint8_t[]){LANE_DATA, 0, 0, 0x40}, 4), 0);
	assert_int_equal(take(member, (uint8_t[]){LANE_DATA, 1, 0, 0x40}, 4), -EPROTO);
	assert_int_equal(take(member, (uint8_t[]){FRAME_LANES, 1, 0, 0}, 4), -EPROTO);
	assert_int_equal(take(member, changing, sizeof(changing)), -EPROTO);
	assert_int_equal(take(untrusted, (uint8_t[]){LANE_HANDSHAKE, 16, 0, 0}, 4), 0);
	assert_int_equal(take(untrusted, (uint8_t[]){LANE_HANDSHAKE, 17, 0, 0}, 4), -EPROTO);
	assert_int_equal(take(untrusted, (uint8_t[]){LANE_CONTROL, 1, 0, 0}, 4), -EPROTO);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(messages_arrive_whole_and_in_order_however_the_stream_is_cut),
		cmocka_unit_test(control_overtakes_a_message_under_way),
		cmocka_unit_test(data_and_bulk_share_the_link),
		cmocka_unit_test(frames_past_the_limits_are_refused),
	};

	return cmocka_run_group_tests(tests, NULL, NULL);
}
