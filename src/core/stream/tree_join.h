/* Building the tree: looking for a parent, and adopting a newcomer or passing it down (Add and ReAdd). */
#ifndef COPSE_CORE_STREAM_TREE_JOIN_H
#define COPSE_CORE_STREAM_TREE_JOIN_H

#include "core/stream/stream.h"

/* Look for a parent if this peer needs one, and send the children their places. */
void tree_run(struct stream *stream);
/* Disconnect from peers that are gone, drop children beyond the degree, and rejoin if this peer is too
 * deep. */
void tree_tick(struct stream *stream);
/* Handle MESSAGE_ADD, MESSAGE_PLACE, MESSAGE_DROP_CHILD or MESSAGE_DETACH. */
void tree_receive(struct stream *stream, peer_id from, const struct message *message);

/* Handle a MESSAGE_TREE_SIZE. */
void tree_receive_size(struct stream *stream, peer_id from, const struct message *message);

#endif
