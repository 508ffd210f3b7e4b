/* Building the tree: looking for a parent, and adopting a newcomer or passing it down (Add and ReAdd). */
#ifndef COPSE_CORE_STREAM_TREE_JOIN_H
#define COPSE_CORE_STREAM_TREE_JOIN_H

#include "core/stream/stream.h"

void tree_run(struct stream *stream);
void tree_tick(struct stream *stream);
void tree_receive(struct stream *stream, peer_id from, const struct message *message);

#endif
