/* A root's choice of its shadows, which the council then enters in the view. */
#ifndef COPSE_CORE_STREAM_SHADOWS_H
#define COPSE_CORE_STREAM_SHADOWS_H

#include "core/stream/stream.h"

struct shadow_list {
	uint32_t count;
	peer_id peers[SHADOWS_MAX];
};

uint32_t root_shadows_wanted(const struct stream *stream);
/* Whether a peer must be among the root's children, even beyond the degree. */
bool root_needs_child(const struct stream *stream, peer_id other);
bool shadow_eligible(const struct stream *stream, const struct child *child);
/* The shadows that the stream should have: its home, and in each rank those that it has before others. */
struct shadow_list shadows_choose(struct stream *stream);
void shadows_propose(struct stream *stream, const struct shadow_list *chosen);
/* Shadows are children of the root, so it calls up from further down those that it needs. */
void shadows_move_up(struct stream *stream);

#endif
