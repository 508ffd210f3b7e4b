/* A new root's takeover of a stream. The new root was a keeper, so it has all that is stable. It waits until
 * the old root's lease has ended, collects the later records that any live peer has, and then starts its
 * epoch. So a failover takes back nothing that a running peer has seen. */
#ifndef COPSE_CORE_STREAM_FAILOVER_H
#define COPSE_CORE_STREAM_FAILOVER_H

#include "core/stream/stream.h"

/* Take the next step. Call only while this peer is the root and is not yet active. */
void failover_run(struct stream *stream);

#endif
