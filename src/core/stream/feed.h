/* Sending records down the tree and acknowledgements up, within the window. */
#ifndef COPSE_CORE_STREAM_FEED_H
#define COPSE_CORE_STREAM_FEED_H

#include "core/stream/stream.h"

void feed_run(struct stream *stream);
void feed_tick(struct stream *stream);
void feed_receive(struct stream *stream, peer_id from, const struct message *message);
/* Slide the window as far as the children allow. */
void feed_slide(struct stream *stream);
/* The latest of the window's rounds that is in force here and below. */
uint32_t feed_window_round(const struct stream *stream);
/* Send records from `*sent` on, up to `bytes`. -ERANGE if the log does not go on from there. With `idle`,
 * when none is on its way, the first goes however full the link is, so that no stream starves another.
 * Writes go hollow, but for the files in `follows`; with NULL none does. */
int feed_send(struct stream *stream, peer_id to, const struct id_map *follows, position *sent, uint64_t bytes,
	      bool idle);

/* The window also waits for this peer's edges from this position on, or for none with 0. */
void feed_wait_for_edges(struct stream *stream, position released);

#endif
