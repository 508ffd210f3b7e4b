/* Building the tree: looking for a parent, and adopting a newcomer or passing it down (Add and ReAdd). */
#ifndef COPSE_CORE_STREAM_TREE_JOIN_H
#define COPSE_CORE_STREAM_TREE_JOIN_H

#include "core/stream/stream.h"

struct peer;

void tree_run(struct peer *peer, struct stream *stream);
void tree_tick(struct peer *peer, struct stream *stream);
void tree_receive(struct peer *peer, struct stream *stream, peer_id from, const struct message *message);

#endif
