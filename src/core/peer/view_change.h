/* Putting a new view in force, in every part of a peer. */
#ifndef COPSE_CORE_PEER_VIEW_CHANGE_H
#define COPSE_CORE_PEER_VIEW_CHANGE_H

#include "copse/core/model/view.h"

struct peer;

/* Put a later view in force. The peer owns it from now on. */
void peer_adopt_view(struct peer *peer, struct view *view);
/* The same on an edge, for a recovered view that lacks members or streams of the present one. */
void peer_start_over(struct peer *peer, struct view *view);
/* Tell the parts of the view that is in force. `starting` is for the first view, and for that of
 * peer_start_over(). */
void peer_on_view(struct peer *peer, bool starting);

#endif
