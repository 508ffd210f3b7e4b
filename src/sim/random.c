/* Implements the random generator as a hash of a counter. */
#include "sim/random.h"

#include <xxhash.h>

uint64_t random_next(struct random *random)
{
	random->state++;
	return XXH3_64bits(&random->state, sizeof(random->state));
}

uint64_t random_below(struct random *random, uint64_t bound)
{
	return bound ? random_next(random) % bound : 0;
}

int64_t random_between(struct random *random, int64_t least, int64_t most)
{
	return least + (int64_t)random_below(random, (uint64_t)(most - least + 1));
}

bool random_percent(struct random *random, unsigned percent)
{
	return random_below(random, 100) < percent;
}
