/* A root's planned transfer of its stream, which loses nothing. It hands the stream to a shadow when it
 * stops, is unwell or is drained, and when the stream's home is back. It hands it to itself in a new epoch
 * when the epoch is full. Retiring a stream takes the same steps. */
#ifndef COPSE_CORE_STREAM_HANDOVER_H
#define COPSE_CORE_STREAM_HANDOVER_H

#include "core/stream/stream.h"

/* As an active root, take the next step if a handover is due. The root stops writing, lets its successor
 * apply the remaining records, and only then asks the council. */
void handover_run(struct stream *stream);
/* Whether a new root with a slow disk is waiting for a shadow to join its tree and take over. It proposes no
 * shadows meanwhile, since it could hand over only after it had synced the view that has them. */
bool handover_expected(const struct stream *stream);

#endif
