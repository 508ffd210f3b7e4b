/* Raising the volume's feature level, which is in the view. It takes three steps:
 *
 * 1. A peer announces the newest level that it knows in the nonce of each session. To release 0.1.0 that is a
 *    random number, so it can still read the view, and a session of an older build withdraws the
 *    announcement.
 * 2. A peer whose view shows that all members have announced a higher level stores that view in a form that
 *    older builds refuse. It has then committed to the level, until it stores another view.
 * 3. The leader proposes the level when all members that are present have committed on the leader's own view.
 *    The command applies to that view only.
 *
 * So an older build never meets a level command that takes effect, which it would skip while the others apply
 * it. Any other decision in between, such as the session of a peer that was downgraded, ends the
 * commitments. */
#ifndef COPSE_CORE_MODEL_LEVEL_H
#define COPSE_CORE_MODEL_LEVEL_H

#include "copse/core/model/view.h"

/* A session nonce that announces `level`, made from a random number. */
uint64_t session_nonce_make(uint64_t random, uint32_t level);
/* The level that a session nonce announces. */
uint32_t session_nonce_level(uint64_t nonce);

/* The highest level that this member lets the volume reach. A member that is away counts with its last
 * session, whatever its role. One that never had a session sets no limit: it has nothing to lose, and may be
 * a join that was given up. A voter that is away allows no raise, as it cannot commit. */
uint32_t level_allowed_by(const struct view *view, const struct member *member);
/* The level to which a build that knows levels up to `known` commits on this view. It is the view's own level
 * if no raise is due. */
uint32_t level_committed(const struct view *view, uint32_t known);

#endif
