/* Confirming that a stream's keepers have the files that have moved to it. A peer may evict such a file only
 * once the stream's root has confirmed this, which the root does when it is asked. */
#ifndef COPSE_CORE_STREAM_CONFIRMATION_H
#define COPSE_CORE_STREAM_CONFIRMATION_H

#include "core/stream/stream.h"

/* Whether the file was made in this stream, or its keepers are known to have it. If not, ask the root. */
bool confirmation_ask(struct stream *stream, const struct inode *inode);
/* As the root, tell `asker` which moves are confirmed, and work on confirming the later ones. */
void confirmation_answer(struct stream *stream, peer_id asker);
/* Take in the root's answer. -EPROTO if it is malformed. */
int confirmation_receive(struct stream *stream, peer_id from, struct slice bytes);

#endif
