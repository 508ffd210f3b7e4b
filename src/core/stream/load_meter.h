/* What a node measures on the edges to its children, and what comes of it: load_meter.c measures, tuning.c
 * sets an automatic window and degree at the root, and migration.c moves slow nodes down. */
#ifndef COPSE_CORE_STREAM_LOAD_METER_H
#define COPSE_CORE_STREAM_LOAD_METER_H

#include "core/proto/message.h"

struct child;
struct stream;

#define METER_INTERVAL MILLISECONDS(500)

struct child_meter {
	/* In the present interval. Transit is what sending a record took beyond the round trip. */
	usec transit_sum, wait_sum;
	uint32_t samples;
	/* Of the last one. The wait is the mean age of the oldest record that the child had not applied. */
	usec transit, wait;
	position received;
	struct load load;        /* As the child reports it. */
	uint32_t slow_intervals; /* Intervals that speak for moving it down. */
};

struct load_meter {
	usec since; /* The start of the present interval. */
	usec busy, busy_until;
	uint64_t records, bytes; /* That children have received. */
	uint32_t ticks, late_ticks, blocked_ticks;
	uint64_t index, offset; /* The log's end when it began. */

	/* Of the last interval. */
	struct load load;
	double rate, size; /* Of records: a second, and mean bytes. */
	bool blocked;      /* The window was full for most of it. */
};

void load_meter_ack(struct stream *stream, struct child *child, const struct message *message);
/* Returns whether an interval has ended. */
bool load_meter_tick(struct stream *stream);

#endif
