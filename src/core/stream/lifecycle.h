/* Opening, running and closing a peer's streams. This calls the other modules of the folder in their order.
 */
#ifndef COPSE_CORE_STREAM_LIFECYCLE_H
#define COPSE_CORE_STREAM_LIFECYCLE_H

#include "core/stream/stream.h"

void stream_close(struct stream *stream);
void stream_trim_log(struct stream *stream);

/* Measure the load, and at the end of an interval act on it. */
void stream_review_load(struct stream *stream);
void streams_follow_view(struct streams *streams);
/* A recovery has undone all streams but the first `kept`. */
void streams_forget(struct streams *streams, uint32_t kept);
void streams_close(struct streams *streams);
void streams_lose_route(struct streams *streams, peer_id other);
void streams_tick(struct streams *streams);
void streams_run(struct streams *streams);

#endif
