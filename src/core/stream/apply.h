/* Adding records to a stream and applying them in causal order: those that this peer orders as the root, and
 * those that come from other peers. */
#ifndef COPSE_CORE_STREAM_APPLY_H
#define COPSE_CORE_STREAM_APPLY_H

#include "core/stream/stream.h"

/* As the root, append and apply the next record. This fills in its stamp, its time and the stamps that it
 * needs. `own` says that it comes from a call of this peer, which the observer is told. */
void stream_order_record(struct stream *stream, const struct record *draft, bool own);
/* Append a record to the log, if it is the next one and comes from the parent or answers a pull. `message` is
 * its encoded form. -EPROTO if the sender is too far ahead. */
int stream_receive_record(struct stream *stream, peer_id from, const struct record *record,
			  struct buffer *message);
/* Apply the received records, in all streams, whose needs are met. */
void streams_apply(struct streams *streams);

/* The replica has been moved to `applied`, forwards or back, by other means than the log, such as a catch-up.
 * This empties the log, and has the parent go on from there. */
void stream_reset_position(struct stream *stream, position applied);
/* A failover has lost the records after `end`. Report that, and jump back to `end`. */
void stream_roll_back(struct stream *stream, position end);

#endif
