/* A root's choice of its shadows among the peers that are ready, which the council then puts in the view. A
 * shadow that still works stays one until its replacement has all that is stable. */
#ifndef COPSE_CORE_STREAM_SHADOWS_H
#define COPSE_CORE_STREAM_SHADOWS_H

#include "core/stream/stream.h"

/* The number of shadows that the policy asks for, or fewer if too few members are fit to be keepers. */
uint32_t root_shadows_wanted(const struct stream *stream);
/* As the root: the bytes of new content that this peer has room for, and each shadow that it cannot do
 * without. Negative if one of them has used some of its margin. */
int64_t root_spare(const struct stream *stream);

/* The rest is for this folder alone, and is called only at the root. */

/* Whether `other` must be a child of the root, even beyond the degree: it is a shadow or a learner, or a
 * child that is to become a shadow. */
bool root_needs_child(const struct stream *stream, peer_id other);
/* Whether the child, which may be NULL, is within the window, lacks no content and may be a keeper. */
bool shadow_ready(const struct stream *stream, const struct child *child);
/* The shadows that the stream should have now: those of the plan that are ready, and others in place of the
 * rest. */
struct shadow_list shadows_choose(struct stream *stream);
/* Propose the chosen shadows, and any learners, if they differ from those in the stream's config. */
void shadows_propose(struct stream *stream, const struct shadow_list *chosen);
/* Shadows must be children of the root, so ask a peer of the plan to move up in the tree. */
void shadows_move_up(struct stream *stream);

#endif
