/* The segment writer appends to the file of the last segment, for the log's thread. Every call waits for the
 * device, and for room on it. */
#ifndef COPSE_STORE_SEGMENT_WRITER_H
#define COPSE_STORE_SEGMENT_WRITER_H

#include "store/reserve.h"

struct segment_writer {
	struct wakeup *wakeup;
	struct reserve *reserve;
	int directory, fd;
	uint32_t segment;
	/* These are offsets in the file. */
	uint32_t written;
	uint32_t started; /* Writeback has been started up to here. */
	uint32_t durable;
	uint32_t padded; /* Zeros reach up to here. */
};

/* Continue at `offset` of a segment, which is created if missing. All beyond is cut off, durably. */
int segment_writer_open(struct segment_writer *writer, uint32_t segment, uint32_t offset);
void segment_writer_close(struct segment_writer *writer);

int segment_writer_append(struct segment_writer *writer, struct slice bytes);
int segment_writer_sync(struct segment_writer *writer);
/* Make this segment durable and only then begin the next, so that no segment but the last can be torn. */
int segment_writer_advance(struct segment_writer *writer);

#endif
