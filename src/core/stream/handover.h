/* A root's planned transfer of its stream, which loses nothing. It hands the stream to a shadow when it
 * stops, is unwell or is drained, and when the stream's home is back. It hands it to itself in a new epoch
 * when the epoch is full. Retiring a stream takes the same steps. */
#ifndef COPSE_CORE_STREAM_HANDOVER_H
#define COPSE_CORE_STREAM_HANDOVER_H

#include "core/stream/stream.h"

/* Take the next step if a handover is due. An active root stops writing, lets its successor apply the
 * remaining records, and only then asks the council. */
void handover_run(struct stream *stream);
/* As a root that is still taking over. An unwell peer may be too slow to collect the old root's last records,
 * so it passes the stream on to a shadow that is well. Returns whether that is under way. */
bool handover_declines(struct stream *stream);

#endif
