/* A root's dealings with partial peers. Where mirrors are too few to be its shadows, it has the council enter
 * partial peers as recruits, which fetch all of the stream and can then become shadows. */
#ifndef COPSE_CORE_STREAM_LEARNERS_H
#define COPSE_CORE_STREAM_LEARNERS_H

#include "core/stream/stream.h"

/* Whether it holds the stream only while the charter says so. */
bool learner_capable(const struct stream *stream, peer_id other);
bool learner_low_on_space(const struct streams *streams, peer_id other);
/* Add to a decree's shadows the recruits that make up `wanted`. Returns whether they differ from the charter.
 */
bool learners_choose(const struct stream *stream, uint32_t wanted, struct command *command);

#endif
