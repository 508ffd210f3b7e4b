/* Adding records to a stream and applying them in causal order: those that this peer orders as the root, and
 * those that come from other peers. */
#ifndef COPSE_CORE_STREAM_APPLY_H
#define COPSE_CORE_STREAM_APPLY_H

#include "core/stream/stream.h"

int stream_receive_record(struct stream *stream, peer_id from, const struct record *record,
			  struct buffer *message);
/* Apply what can be applied, in all streams. */
void streams_apply(struct streams *streams);
/* As the root, write and apply the next record. Its stamp, time and needs are filled in.
 * `own` is as for the observer. */
void stream_order(struct stream *stream, const struct record *draft, bool own);
/* The replica has jumped to this position, forwards or back. */
void stream_jump(struct stream *stream, position applied);
/* The records after `end` are lost. */
void stream_roll_back(struct stream *stream, position end);

#endif
