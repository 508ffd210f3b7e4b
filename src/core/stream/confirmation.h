/* A peer may evict a file that has moved to another stream only once that stream's keepers have it. The root
 * of that stream confirms this when it is asked. */
#ifndef COPSE_CORE_STREAM_CONFIRMATION_H
#define COPSE_CORE_STREAM_CONFIRMATION_H

#include "core/stream/stream.h"

int confirmation_receive(struct stream *stream, peer_id from, struct slice bytes);
void confirmation_answer(struct stream *stream, peer_id asker);

/* Whether the file was made in this stream, or its keepers are known to have it. If not, this asks the root.
 */
bool confirmation_ask(struct stream *stream, const struct inode *inode);

#endif
