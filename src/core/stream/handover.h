/* A root gives its stream to a shadow and loses nothing: when it stops, when the home of the stream is back,
 * or when the epoch is full. */
#ifndef COPSE_CORE_STREAM_HANDOVER_H
#define COPSE_CORE_STREAM_HANDOVER_H

#include "core/stream/stream.h"

/* The root stops writing, lets its successor apply the rest, and only then asks the council. */
void handover_run(struct stream *stream);

#endif
