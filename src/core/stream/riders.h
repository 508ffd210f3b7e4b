/* From level 2 on, two kinds of message between parent and child travel inside their next heartbeat: the
 * acknowledgement of a record that came alone, and a small change in the size of a large tree. Nothing waits
 * for either, and sent by themselves they would nearly double the messages of a tree that is seldom written.
 */
#ifndef CORE_STREAM_RIDERS_H
#define CORE_STREAM_RIDERS_H

#include "core/stream/stream.h"

/* Append the stream's riders for `to`, each as a slice. */
void riders_compose(struct stream *stream, peer_id to, struct wire *riders);

#endif
