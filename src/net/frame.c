/* Cuts queued messages into frames, and reassembles them. */
#include "net/frame.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#define ENTRY_OVERHEAD 256 /* Bytes: an entry, and the unused end of a small buffer. */

struct outbox_entry {
	STAILQ_ENTRY(outbox_entry) next;
	struct buffer *message;
};

void frame_header(uint8_t header[FRAME_HEADER_SIZE], unsigned lane, size_t left)
{
	header[0] = (uint8_t)lane;
	for (size_t i = 1; i < FRAME_HEADER_SIZE; i++, left >>= 8)
		header[i] = (uint8_t)left;
}

void outbox_init(struct outbox *outbox)
{
	*outbox = (struct outbox){0};
	for (unsigned lane = 0; lane < FRAME_LANES; lane++)
		STAILQ_INIT(&outbox->lanes[lane].entries);
}

static bool waiting(const struct outbox *outbox, unsigned lane)
{
	return !STAILQ_EMPTY(&outbox->lanes[lane].entries);
}

static void drop_first(struct outbox *outbox, unsigned lane)
{
	struct outbox_entry *entry = STAILQ_FIRST(&outbox->lanes[lane].entries);

	STAILQ_REMOVE_HEAD(&outbox->lanes[lane].entries, next);
	outbox->lanes[lane].taken = 0;
	outbox->footprint -= entry->message->size + ENTRY_OVERHEAD;
	buffer_unref(entry->message);
	free(entry);
}

void outbox_clear(struct outbox *outbox)
{
	for (unsigned lane = 0; lane < FRAME_LANES; lane++)
		while (waiting(outbox, lane))
			drop_first(outbox, lane);
	outbox_init(outbox);
}

void outbox_add(struct outbox *outbox, unsigned lane, struct buffer *message)
{
	struct outbox_entry *entry = allocate(sizeof(*entry));

	assert(lane <= LANE_HANDSHAKE && message->size <= MESSAGE_MAX);
	entry->message = buffer_ref(message);
	STAILQ_INSERT_TAIL(&outbox->lanes[lane].entries, entry, next);
	outbox->lanes[lane].backlog += message->size;
	outbox->footprint += message->size + ENTRY_OVERHEAD;
}

static unsigned next_lane(const struct outbox *outbox)
{
	if (waiting(outbox, LANE_HANDSHAKE))
		return LANE_HANDSHAKE;
	if (waiting(outbox, LANE_CONTROL))
		return LANE_CONTROL;
	if (waiting(outbox, LANE_DATA) && (outbox->lead <= 0 || !waiting(outbox, LANE_BULK)))
		return LANE_DATA;
	return LANE_BULK;
}

size_t outbox_take(struct outbox *outbox, uint8_t *out, size_t room)
{
	size_t used = 0;

	while (outbox->footprint > 0) {
		unsigned lane = next_lane(outbox);
		const struct buffer *message = STAILQ_FIRST(&outbox->lanes[lane].entries)->message;
		size_t taken = outbox->lanes[lane].taken, left = message->size - taken;
		size_t size = LESSER(left, FRAGMENT_MAX), frame = FRAME_HEADER_SIZE + size;

		if (frame > room - used)
			break;
		frame_header(out + used, lane, left);
		memcpy(out + used + FRAME_HEADER_SIZE, message->data + taken, size);
		used += frame;
		if (lane == LANE_DATA && waiting(outbox, LANE_BULK))
			outbox->lead += (ptrdiff_t)frame;
		if (lane == LANE_BULK && waiting(outbox, LANE_DATA))
			outbox->lead -= (ptrdiff_t)frame;
		outbox->lanes[lane].backlog -= size;
		outbox->lanes[lane].taken += size;
		if (size == left)
			drop_first(outbox, lane);
	}
	return used;
}

/* Move up to `wanted` bytes out of `bytes`, and return how many. */
static size_t consume(struct slice *bytes, uint8_t *out, size_t wanted)
{
	size_t size = LESSER(wanted, bytes->size);

	memcpy(out, bytes->data, size);
	*bytes = slice_of(bytes->data + size, bytes->size - size);
	return size;
}

static bool begin_fragment(struct inbox *inbox)
{
	const uint8_t *header = inbox->header;
	unsigned lane = header[0];
	size_t left = header[1] | (size_t)header[2] << 8 | (size_t)header[3] << 16;

	if (lane >= FRAME_LANES || left > inbox->message_max ||
	    (inbox->handshake_only && lane != LANE_HANDSHAKE))
		return false;
	if (!inbox->lanes[lane].message)
		inbox->lanes[lane].message = buffer_new(left);
	inbox->fragment_left = LESSER(left, FRAGMENT_MAX);
	return left == inbox->lanes[lane].message->size - inbox->lanes[lane].filled;
}

int inbox_take(struct inbox *inbox, struct slice *bytes, unsigned *lane, struct buffer **message)
{
	while (bytes->size > 0) {
		if (inbox->header_size < FRAME_HEADER_SIZE) {
			inbox->header_size += consume(bytes, inbox->header + inbox->header_size,
						      FRAME_HEADER_SIZE - inbox->header_size);
			if (inbox->header_size < FRAME_HEADER_SIZE)
				break;
			if (!begin_fragment(inbox))
				return -EPROTO;
		}
		*lane = inbox->header[0];
		struct buffer *growing = inbox->lanes[*lane].message;
		size_t *filled = &inbox->lanes[*lane].filled;
		size_t size = consume(bytes, growing->data + *filled, inbox->fragment_left);

		*filled += size;
		inbox->fragment_left -= size;
		if (inbox->fragment_left == 0)
			inbox->header_size = 0;
		if (*filled == growing->size) {
			*message = growing;
			*filled = 0;
			inbox->lanes[*lane].message = NULL;
			return 1;
		}
	}
	return 0;
}

void inbox_clear(struct inbox *inbox)
{
	for (unsigned lane = 0; lane < FRAME_LANES; lane++)
		buffer_unref(inbox->lanes[lane].message);
	*inbox = (struct inbox){0};
}
