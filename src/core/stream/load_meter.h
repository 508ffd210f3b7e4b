/* Measures, in intervals, how fast records reach a node's children. From the results tuning.c sets the
 * automatic window and degree at the root, and migration.c moves slow nodes down. */
#ifndef COPSE_CORE_STREAM_LOAD_METER_H
#define COPSE_CORE_STREAM_LOAD_METER_H

#include "core/proto/message.h"

struct child;
struct stream;

#define METER_INTERVAL MILLISECONDS(500)

/* The measurements for one child. "Transit" is the time that sending a record took beyond the round trip.
 * "Wait" is the age of the oldest record that the child has not applied. */
struct child_meter {
	usec transit_sum, wait_sum; /* In the present interval. */
	uint32_t samples;           /* The number of terms in `transit_sum`. */
	usec transit, wait;         /* The means of the last interval. */
	position received;          /* From the child's last acknowledgement. */
	struct load load;           /* As the child reports it. */
	uint32_t slow_intervals;    /* Rises with each slow interval, and falls with each other one. */
};

struct load_meter {
	/* These describe the present interval. */
	usec since;              /* When it began. */
	usec busy;               /* The time that the uplink has spent on sending records. */
	usec busy_until;         /* `busy` has been counted up to this time. */
	uint64_t records, bytes; /* Received by the children, in total. */
	uint32_t ticks;
	uint32_t late_ticks;    /* The ticks at which some child was late in applying a record. */
	uint32_t blocked_ticks; /* The ticks at which the window was full. */
	uint64_t index, offset; /* The end of the log when it began. */

	/* These are the results of the last interval. */
	struct load load;
	double rate;  /* Records a second. */
	double size;  /* The mean size of a record, in bytes. */
	bool blocked; /* The window was full for most of it. */
};

/* Take a sample from a child's acknowledgement. */
void load_meter_ack(struct stream *stream, struct child *child, const struct message *message);
/* Call every tick. Returns whether an interval has ended. */
bool load_meter_tick(struct stream *stream);

#endif
