/* Opening, running and closing a peer's streams. This calls the other modules of the folder in their order.
 */
#ifndef COPSE_CORE_STREAM_LIFECYCLE_H
#define COPSE_CORE_STREAM_LIFECYCLE_H

#include "core/stream/stream.h"

struct peer;

void stream_close(struct stream *stream);
/* Close a stream that a recovery has undone, and remove its positions from the store. */
void stream_erase(struct peer *peer, struct stream *stream);
void stream_follow_view(struct peer *peer, struct stream *stream);
void stream_tick(struct peer *peer, struct stream *stream);
void root_run(struct peer *peer, struct stream *stream);

#endif
