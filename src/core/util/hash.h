/* A hash of 64-bit ids that is the same on all peers, and a way to turn random bits into a fraction. */
#ifndef COPSE_CORE_UTIL_HASH_H
#define COPSE_CORE_UTIL_HASH_H

#include <stdint.h>

/* The fractional part of the golden ratio, in 64 bits. It is odd, so multiplying by it loses no bits. */
#define GOLDEN_RATIO 0x9e3779b97f4a7c15U

/* Spreads ids evenly over 64 bits. No two ids have the same hash. */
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
