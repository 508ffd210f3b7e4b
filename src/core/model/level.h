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

/* A greeting that announces `level`, made from a random number. */
uint64_t session_nonce_make(uint64_t random, uint32_t level);
uint32_t session_nonce_level(uint64_t nonce);

/* The level that a build which knows `known` pledges on this view. It is the view's own if none is due. */
uint32_t level_committed(const struct view *view, uint32_t known);

/* A member that is away counts with its last session, whatever its role. One that never had a session holds
 * nothing that it could lose, and may be a join that was given up. A voter that is away cannot pledge. */
uint32_t level_allowed_by(const struct view *view, const struct member *member);

#endif
