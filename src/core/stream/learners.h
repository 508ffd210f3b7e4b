/* A root's choice of learners. Where there are too few mirrors to be its shadows, the root has the council
 * list partial peers as learners. A learner fetches all of the stream's content, and can then become a
 * shadow. This header is for this folder alone. */
#ifndef COPSE_CORE_STREAM_LEARNERS_H
#define COPSE_CORE_STREAM_LEARNERS_H

#include "core/stream/stream.h"

/* Whether `other` is a partial peer and not the stream's home. Such a peer holds the stream whole only while
 * the stream's config lists it. */
bool learner_capable(const struct stream *stream, peer_id other);
/* Whether `other` is short of disk space, or has lately been so as a learner. */
bool learner_low_on_space(const struct streams *streams, peer_id other);
/* Add learners to a command that already lists the shadows, so that the stream can come to have `wanted`
 * shadows. Returns whether the learners differ from those in the stream's config. */
bool learners_choose(const struct stream *stream, uint32_t wanted, struct command *command);

#endif
