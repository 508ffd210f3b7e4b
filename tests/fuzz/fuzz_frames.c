/* What comes out of TLS: frames, plain and packed, the memos in them, and views. */
#include "net/compression.h"
#include "net/handshake.h"
#include "target.h"

#include <string.h>

static void read_memo(const struct buffer *message)
{
	static const uint8_t volume[VOLUME_ID_SIZE];
	struct memo memo;

	if (!memo_decode(message, &memo))
		return;
	assert(error_of_refusal(memo.refusal) < 0);
	if (memo.kind == MEMO_JOIN && memo_mismatch(&memo, volume) == REFUSAL_NONE)
		assert(peer_name_valid(memo.profile.name));
	if (memo.kind == MEMO_WELCOME)
		view_free(view_decode(memo.view));
}

static void pack_and_unpack(struct slice input)
{
	static struct packer packer;
	struct slice frames = slice_of(input.data, LESSER(input.size, FRAME_MAX));

	assert(unpack(&packer, input).size <= FRAME_MAX);
	struct slice packed = pack(&packer, &(struct packing){0}, frames);

	if (packed.data == frames.data)
		return;
	take_bytes(&packed, FRAME_HEADER_SIZE);
	assert(slice_equal(unpack(&packer, packed), frames));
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
			assert(lane == LANE_MEMO || (lane < FRAME_LANES && !inbox.memos_only));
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
					{.message_max = STRANGER_MESSAGE_MAX, .memos_only = true}};
	struct slice input = slice_of(data, size);
	struct buffer *whole = buffer_of(input);

	read_memo(whole);
	view_free(view_decode(input));
	pack_and_unpack(input);
	buffer_unref(whole);
	for (size_t i = 0; i < COUNT(inboxes); i++) {
		uint64_t at_once = read_stream(inboxes[i], input, size);
		uint64_t in_pieces = read_stream(inboxes[i], input, 1 + size % 7);

		assert(at_once == in_pieces);
	}
	return 0;
}
