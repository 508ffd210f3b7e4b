/* Random draws from the distributions that the papers use. */
#ifndef COPSE_SIM_HARNESS_DISTRIBUTIONS_H
#define COPSE_SIM_HARNESS_DISTRIBUTIONS_H

#include "sim/random.h"

double random_fraction(struct random *random); /* Uniform, above 0 and below 1. */
double random_exponential(struct random *random, double mean);
/* A number from 0 to count - 1, where n has the weight 1 / (n + 1). */
uint32_t random_zipf(struct random *random, uint32_t count);
/* The ids from 1 to `count` in random order. The caller frees them. */
peer_id *random_permutation(struct random *random, uint32_t count);

#endif
