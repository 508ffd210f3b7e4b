/* Fuzzes what comes out of TLS: plain and compressed frames, the handshake messages in them, and views. */
#include "net/compression.h"
#include "net/handshake.h"
#include "target.h"

#include <string.h>

static void read_handshake(const struct buffer *message)
{
	static const uint8_t volume[VOLUME_ID_SIZE];
	struct handshake_message handshake;

	if (!handshake_decode(message, &handshake))
		return;
	assert(error_of_refusal(handshake.refusal) < 0);
	if (handshake.kind == HANDSHAKE_JOIN && handshake_mismatch(&handshake, volume) == REFUSAL_NONE)
		assert(peer_name_valid(handshake.profile.name));
	if (handshake.kind == HANDSHAKE_WELCOME)
		view_free(view_decode(handshake.view));
}

static void compress_and_decompress(struct slice input)
{
	static struct compression_codec codec;
	struct slice frames = slice_of(input.data, LESSER(input.size, FRAME_MAX));

	assert(decompress_frames(&codec, input).size <= FRAME_MAX);
	struct slice compressed = compress_frames(&codec, &(struct compression_backoff){0}, frames);

	if (compressed.data == frames.data)
		return;
	take_bytes(&compressed, FRAME_HEADER_SIZE);
	assert(slice_equal(decompress_frames(&codec, compressed), frames));
}

/* Returns a hash of the messages, and of whether the stream was refused. */
static uint64_t read_stream(struct inbox inbox, struct slice stream, size_t step)
{
	uint64_t hash = 0;
	int result = 0;

	while (stream.size > 0 && result >= 0) {
		struct slice bytes = take_bytes(&stream, step);
		struct buffer *message;
		unsigned lane;

		while ((result = inbox_take(&inbox, &bytes, &lane, &message)) == 1) {
			assert(message->size <= inbox.message_max);
			assert(lane == LANE_HANDSHAKE || (lane < FRAME_LANES && !inbox.handshake_only));
			hash = 31 * hash + lane + 1;
			for (size_t i = 0; i < message->size; i++)
				hash = 31 * hash + message->data[i];
			buffer_unref(message);
		}
	}
	inbox_clear(&inbox);
	return hash + (result < 0);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
	const struct inbox inboxes[] = {{.message_max = MESSAGE_MAX},
					{.message_max = UNTRUSTED_MESSAGE_MAX, .handshake_only = true}};
	struct slice input = slice_of(data, size);
	struct buffer *whole = buffer_of(input);

	read_handshake(whole);
	view_free(view_decode(input));
	compress_and_decompress(input);
	buffer_unref(whole);
	for (size_t i = 0; i < COUNT(inboxes); i++) {
		uint64_t at_once = read_stream(inboxes[i], input, size);
		uint64_t in_pieces = read_stream(inboxes[i], input, 1 + size % 7);

		assert(at_once == in_pieces);
	}
	return 0;
}
