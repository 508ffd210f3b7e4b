/* The file of the last segment, as the writer thread appends to it. Every call waits for the device,
 * and for room on it. */
#ifndef COPSE_STORE_SEGMENT_WRITER_H
#define COPSE_STORE_SEGMENT_WRITER_H

#include "store/reserve.h"

struct tail {
	struct alarm *alarm;
	struct reserve *reserve;
	int directory, fd;
	uint32_t segment;
	/* Offsets in the file. */
	uint32_t written;
	uint32_t started; /* The device has been given all before this. */
	uint32_t durable;
	uint32_t padded; /* Zeros reach up to here. */
};

/* Go on at `offset` of a segment, which is made if missing. All beyond is cut off, durably. */
int tail_open(struct tail *tail, uint32_t segment, uint32_t offset);
void tail_close(struct tail *tail);

int tail_append(struct tail *tail, struct slice bytes);
int tail_sync(struct tail *tail);
/* Make this segment durable and only then begin the next, so that no segment but the last can be torn. */
int tail_advance(struct tail *tail);

#endif
