/* Tests the compression of frames, its backoff, and the refusal of malformed blocks. */
#include "net/compression.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>
#include <string.h>
#include <zstd.h>

#include <cmocka.h>

static struct compression_codec codec;
static uint8_t text[FRAME_MAX + 1], noise[FRAME_MAX];

static bool shrinks(struct compression_backoff *backoff, const uint8_t *bytes)
{
	return compress_frames(&codec, backoff, slice_of(bytes, FRAME_MAX)).size < FRAME_MAX;
}

static void text_travels_as_one_smaller_frame(void **state)
{
	struct inbox inbox = {.message_max = MESSAGE_MAX};
	struct slice compressed =
		compress_frames(&codec, &(struct compression_backoff){0}, slice_of(text, FRAME_MAX));
	struct buffer *message;
	unsigned lane;

	(void)state;
	assert_in_range(compressed.size, 1, FRAME_MAX / 2);
	assert_int_equal(inbox_take(&inbox, &compressed, &lane, &message), 1);
	assert_int_equal(lane, LANE_COMPRESSED);
	assert_int_equal(compressed.size, 0);
	assert_true(slice_equal(decompress_frames(&codec, buffer_slice(message)), slice_of(text, FRAME_MAX)));
	buffer_unref(message);
}

static void noise_is_tried_ever_more_rarely_and_text_is_found_again(void **state)
{
	struct compression_backoff backoff = {0};
	unsigned tries = 0, missed = 0;

	(void)state;
	for (int i = 0; i < 1000; i++) {
		tries += backoff.skips_left == 0;
		assert_false(shrinks(&backoff, noise));
	}
	assert_in_range(tries, 10, 30);
	while (!shrinks(&backoff, text))
		assert_in_range(++missed, 1, 64);
	assert_true(shrinks(&backoff, text));
}

static void what_is_cut_short_or_too_large_or_two_in_one_is_refused(void **state)
{
	uint8_t compressed[2 * FRAME_MAX];
	size_t size = ZSTD_compress(compressed, FRAME_MAX, text, KIB, 1);

	(void)state;
	assert_int_equal(decompress_frames(&codec, slice_of(compressed, size)).size, KIB);
	for (size_t cut = 0; cut < size; cut++)
		assert_int_equal(decompress_frames(&codec, slice_of(compressed, cut)).size, 0);
	memcpy(compressed + size, compressed, size);
	assert_int_equal(decompress_frames(&codec, slice_of(compressed, 2 * size)).size, 0);
	size = ZSTD_compress(compressed, FRAME_MAX, text, FRAME_MAX + 1, 1);
	assert_int_equal(decompress_frames(&codec, slice_of(compressed, size)).size, 0);
	assert_int_equal(decompress_frames(&codec, slice_of(noise, sizeof(noise))).size, 0);
}

int main(void)
{
	const struct CMUnitTest tests[] = {
		cmocka_unit_test(text_travels_as_one_smaller_frame),
		cmocka_unit_test(noise_is_tried_ever_more_rarely_and_text_is_found_again),
		cmocka_unit_test(what_is_cut_short_or_too_large_or_two_in_one_is_refused),
	};
	unsigned short seed[3] = {1};

	for (size_t i = 0; i < FRAME_MAX; i++) {
		noise[i] = (uint8_t)(nrand48(seed) >> 16);
		text[i] = (uint8_t)('a' + noise[i] % 4);
	}
	int failed = cmocka_run_group_tests(tests, NULL, NULL);

	compression_codec_clear(&codec);
	return failed;
}
