/* Which peers a root wants as its shadows. shadows.h then makes them so, as each becomes ready.
 *
 * The stream's home comes first, then mirrors, then partial peers that have room for the stream. Within each
 * of these the nearest come first, by round trip, flush time and lateness, and then those with most room. A
 * present shadow gives way only to a peer that is clearly nearer.
 *
 * A partial peer must fetch the stream's content before it can be a shadow. The council lists it as a learner
 * for that. */
#ifndef COPSE_CORE_STREAM_SHADOW_PLAN_H
#define COPSE_CORE_STREAM_SHADOW_PLAN_H

#include "core/stream/stream.h"

/* Whether `other` is a partial peer and not the stream's home. Such a peer holds the stream whole only while
 * the stream's config lists it. */
bool learner_capable(const struct stream *stream, peer_id other);
/* How far another peer is from this one, in steps within which a difference does not matter. */
uint32_t shadow_distance(const struct contact *contact);

/* The rest is for this folder alone, and is called only at the root. */

/* Make the root's plan anew. */
void shadow_plan_review(struct stream *stream);
bool shadow_plan_has(const struct stream *stream, peer_id other);
/* Whether the plan has as many shadows as the policy asks for. */
bool shadow_plan_complete(const struct stream *stream);
/* Add learners to a command that already lists the shadows. Returns whether they differ from those in the
 * stream's config. */
bool shadow_plan_add_learners(const struct stream *stream, struct command *command);

#endif
