/* Implements the announcing of levels in session nonces, and the level that a view allows. */
#include "core/model/level.h"

/* A session nonce is a tag of 24 bits, a level of 4 bits, and 36 random bits. One in 2^24 of the nonces of
 * release 0.1.0 has the tag by chance. Such a peer still blocks the level while it runs, since it never
 * commits to one. */
#define NONCE_TAG UINT64_C(0xc095e1)
#define RANDOM_BITS 36
#define LEVEL_BITS 4

_Static_assert(LEVEL_NEWEST < 1 << LEVEL_BITS, "a session nonce has room for the level");

uint64_t session_nonce_make(uint64_t random, uint32_t level)
{
	if (level == LEVEL_1)
		return random;
	return (NONCE_TAG << LEVEL_BITS | level) << RANDOM_BITS | random >> (64 - RANDOM_BITS);
}

uint32_t session_nonce_level(uint64_t nonce)
{
	uint32_t level = (nonce >> RANDOM_BITS) % (1 << LEVEL_BITS);

	return nonce >> (RANDOM_BITS + LEVEL_BITS) == NONCE_TAG ? GREATER(level, LEVEL_1) : LEVEL_1;
}

uint32_t level_allowed_by(const struct view *view, const struct member *member)
{
	if (member->voter && !member_present(member))
		return view->level;
	if (member->state == MEMBER_REMOVED || !member->session)
		return UINT32_MAX;
	return GREATER(session_nonce_level(member->session_nonce), view->level);
}

uint32_t level_committed(const struct view *view, uint32_t known)
{
	uint32_t level = GREATER(known, view->level);

	for (uint32_t i = 0; i < view->member_count && level > view->level; i++)
		level = LESSER(level, level_allowed_by(view, &view->members[i]));
	return level;
}
