/* Spreads ids evenly over 64 bits, alike on all peers. No two ids give one result. */
#ifndef COPSE_CORE_UTIL_HASH_H
#define COPSE_CORE_UTIL_HASH_H

#include <stdint.h>

#define GOLDEN_RATIO 0x9e3779b97f4a7c15U /* Its fraction, in 64 bits. It is odd, so it loses nothing. */

static inline uint64_t hash_id(uint64_t id)
{
	for (int round = 0; round < 3; round++) {
		id = (id + 1) * GOLDEN_RATIO;
		id ^= id >> 32;
	}
	return id;
}

/* From 64 random bits, a number from 0 up to but not including 1. */
static inline double fraction_of(uint64_t bits)
{
	return (double)(bits >> 11) * 0x1p-53;
}

#endif
