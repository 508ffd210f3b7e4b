/* A new root's takeover of a stream. It waits until the old root's lease has run out, collects the records
 * that any live peer has, and then starts its epoch. */
#ifndef COPSE_CORE_STREAM_FAILOVER_H
#define COPSE_CORE_STREAM_FAILOVER_H

#include "core/stream/stream.h"

/* A keeper holds all that is stable. It also gathers what any live peer has beyond that, so that a
 * failover takes back nothing that anyone still running has seen. */
void failover_run(struct stream *stream);

#endif
