/* Framing, which multiplexes lanes of messages into one stream of bytes. It does no I/O.
 *
 * A message travels in frames of at most FRAGMENT_MAX of its bytes, so that another lane can cut in. A
 * frame's header has the lane in one byte. Three little-endian bytes follow, with how much of the message is
 * still to come, this frame included. */
#ifndef COPSE_NET_FRAME_H
#define COPSE_NET_FRAME_H

#include "copse/core/platform/world.h"

#include <bsd/sys/queue.h>

#define LANE_HANDSHAKE LANES        /* These messages go first, and the core never sees them. */
#define LANE_COMPRESSED (LANES + 1) /* Each message is some frames of the other lanes, compressed. */
#define FRAME_LANES (LANES + 2)
#define FRAME_HEADER_SIZE 4
#define FRAME_MAX (16 * KIB) /* One TLS record. */
#define FRAGMENT_MAX (FRAME_MAX - FRAME_HEADER_SIZE)

void frame_header(uint8_t header[FRAME_HEADER_SIZE], unsigned lane, size_t left);

struct outbox {
	struct {
		STAILQ_HEAD(, outbox_entry) entries;
		size_t taken;   /* Bytes of the first entry that are framed already. */
		size_t backlog; /* Bytes of messages that are not framed yet. */
	} lanes[FRAME_LANES];
	size_t footprint; /* Bytes of memory, roughly; 0 when empty. */
	ptrdiff_t lead;   /* Bytes that the data lane has sent beyond the bulk lane, while both waited. */
};

void outbox_init(struct outbox *outbox);
void outbox_clear(struct outbox *outbox);
/* Queue a message. The outbox takes a reference of its own. */
void outbox_add(struct outbox *outbox, unsigned lane, struct buffer *message);
/* Write the next whole frames that fit `room`, and return their size. */
size_t outbox_take(struct outbox *outbox, uint8_t *out, size_t room);

/* Reassembles messages from frames. Set the two limits, and zero the rest. */
struct inbox {
	size_t message_max;
	bool handshake_only;

	uint8_t header[FRAME_HEADER_SIZE];
	size_t header_size;
	size_t fragment_left;
	struct {
		struct buffer *message;
		size_t filled;
	} lanes[FRAME_LANES];
};

/* Consume `bytes` up to the end of the next message. Returns 1 with that message, which the caller
 * releases; 0 when the bytes have run out; -EPROTO for a frame that is malformed or past the limits. */
int inbox_take(struct inbox *inbox, struct slice *bytes, unsigned *lane, struct buffer **message);
void inbox_clear(struct inbox *inbox);

#endif
