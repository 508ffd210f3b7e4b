/* A root's choice of its shadows, which the council then puts in the view. */
#ifndef COPSE_CORE_STREAM_SHADOWS_H
#define COPSE_CORE_STREAM_SHADOWS_H

#include "core/stream/stream.h"

struct shadow_list {
	uint32_t count;
	peer_id peers[SHADOWS_MAX];
};

/* The number of shadows that the policy asks for, or fewer if too few members can be keepers. */
uint32_t root_shadows_wanted(const struct stream *stream);

/* The rest is for this folder alone, and is called only at the root. */

/* Whether `other` must be a child of the root, even beyond the degree: it is a shadow or a learner, or a
 * mirror that can take the place of a partial peer as a shadow. */
bool root_needs_child(const struct stream *stream, peer_id other);
/* Whether the child, which may be NULL, is within the window, lacks no content and may be a keeper. */
bool shadow_eligible(const struct stream *stream, const struct child *child);
/* The shadows that the stream should have. Its home comes first, then mirrors, then partial peers. Among
 * equals, the present shadows come first. */
struct shadow_list shadows_choose(struct stream *stream);
/* Propose the chosen shadows, and any learners, if they differ from those in the stream's config. */
void shadows_propose(struct stream *stream, const struct shadow_list *chosen);
/* Shadows must be children of the root, so ask a peer that is needed as one to move up in the tree. */
void shadows_move_up(struct stream *stream);

#endif
