/* A seeded random generator. With the virtual clock, it decides all that happens in a simulation. */
#ifndef COPSE_SIM_RANDOM_H
#define COPSE_SIM_RANDOM_H

#include "copse/core/util/base.h"

struct random {
	uint64_t state;
};

uint64_t random_next(struct random *random);
uint64_t random_below(struct random *random, uint64_t bound);
int64_t random_between(struct random *random, int64_t least, int64_t most);
bool random_percent(struct random *random, unsigned percent);

#endif
