/* Implements the distributions on top of the random generator. */
#include "sim/harness/distributions.h"

#include "core/util/hash.h"

#include <math.h>

double random_fraction(struct random *random)
{
	return fmax(fraction_of(random_next(random)), 0x1p-54);
}

double random_exponential(struct random *random, double mean)
{
	return -mean * log(random_fraction(random));
}

/* This uses rejection sampling from a draw whose logarithm is uniform, which gives a rank the weight log(1 +
 * 1 / rank). */
uint32_t random_zipf(struct random *random, uint32_t count)
{
	for (;;) {
		double rank = floor(pow(count + 1.0, random_fraction(random)));

		if (rank <= count && random_fraction(random) * rank * log1p(1 / rank) < M_LN2)
			return (uint32_t)rank - 1;
	}
}

peer_id *random_permutation(struct random *random, uint32_t count)
{
	peer_id *order = allocate(count * sizeof(*order));

	for (uint32_t i = 0; i < count; i++) {
		uint64_t other = random_below(random, i + 1);

		order[i] = order[other];
		order[other] = i + 1;
	}
	return order;
}
