/* Opening, running and closing a peer's streams. This module calls the others of the folder in turn. */
#ifndef COPSE_CORE_STREAM_LIFECYCLE_H
#define COPSE_CORE_STREAM_LIFECYCLE_H

#include "core/stream/stream.h"

/* Open the streams that are new in the view, and bring each stream up to date with its config. */
void streams_on_view(struct streams *streams);
/* Handle timeouts, measure the load and trim the logs. */
void streams_tick(struct streams *streams);
/* Send what is due, do the work of a root, and flush. */
void streams_run(struct streams *streams);
/* The route to `other` has ended, so it is no longer a parent, a child or the source of a pull. */
void streams_lose_route(struct streams *streams, peer_id other);
/* Erase all streams but the first `kept`, since a recovery has undone them. */
void streams_forget(struct streams *streams, uint32_t kept);
void streams_close(struct streams *streams);

/* The rest are steps of the above, exported for the experiments, which run single streams. */

/* Measure the load. At the end of an interval, also tune the tree and demote slow children. */
void stream_review_load(struct stream *stream);
/* Drop the log entries that no peer is likely to need, or that exceed the log's bounds. */
void stream_trim_log(struct stream *stream);
void stream_close(struct stream *stream);

#endif
