/* Raising the volume's feature level, which is in the view.
 *
 * 1. A peer announces the newest level that it knows in the greeting of each session. To 0.1.0 that is a
 *    random number, so the view stays readable to it, and a session of an older build takes it back.
 * 2. A peer whose view shows that all members have announced a higher level stores that view in a form
 *    that older builds refuse. It is then pledged, until it stores another view.
 * 3. The leader proposes the level when all members that are present have pledged on its own view. The
 *    decree applies to that view only.
 *
 * So an older build never meets a decree of a level that takes effect, which it would skip while the others
 * enact it. Any other decision in between, such as the session of a peer that went back, ends the pledges. */
#ifndef COPSE_CORE_MODEL_LEVEL_H
#define COPSE_CORE_MODEL_LEVEL_H

#include "copse/core/model/view.h"

struct peer;

/* A greeting that announces `level`, made from a random number. */
uint64_t session_nonce_make(uint64_t random, uint32_t level);
uint32_t session_nonce_level(uint64_t greeting);

/* The level that a build which knows `known` pledges on this view. It is the view's own if none is due. */
uint32_t level_committed(const struct view *view, uint32_t known);
/* The newest level that a member knows, by its heartbeats or else its last session; or UNKNOWN. */
int64_t level_known_by(const struct peer *peer, peer_id member);
/* Whether the member keeps the volume from rising to the newest level that this peer knows. */
bool level_held_back_by(const struct peer *peer, peer_id member);
/* As the leader, propose the next level if it is due. */
void level_propose(struct peer *peer);

#endif
