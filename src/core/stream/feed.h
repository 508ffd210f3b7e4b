/* Sending records down the tree and acknowledgements up, within the window. */
#ifndef COPSE_CORE_STREAM_FEED_H
#define COPSE_CORE_STREAM_FEED_H

#include "core/stream/stream.h"

/* Send the children the records that they lack, and acknowledge to the parent. */
void feed_run(struct stream *stream);
/* Cut off the children that have stalled. */
void feed_tick(struct stream *stream);
/* Handle MESSAGE_ACK or MESSAGE_GAP. */
void feed_receive(struct stream *stream, peer_id from, const struct message *message);

/* Slide the window as far as the children allow. */
void feed_slide(struct stream *stream);

/* The rest is for this folder alone. */

/* The latest round of the window's size (see struct tree_place) that is in force in this peer's subtree. */
uint32_t feed_window_round(const struct stream *stream);
/* Send about `bytes` of the records after `*sent`, and advance `*sent`. -ERANGE if the log does not go on
 * from there.
 *
 * Only the writes to files in `follows` carry their data; with NULL, all do. `idle` says that no record is on
 * its way to the peer. The first one is then sent however full the link is, so that no stream starves
 * another. */
int feed_send(struct stream *stream, peer_id to, const struct id_map *follows, position *sent, uint64_t bytes,
	      bool idle);

/* If an acknowledgement waits for a heartbeat, make it and return true. It then counts as sent. */
bool feed_take_deferred_ack(struct stream *stream, struct message *message);

#endif
