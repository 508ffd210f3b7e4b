/* Random draws from the distributions that the papers use. */
#ifndef COPSE_SIM_EXPERIMENTS_DISTRIBUTIONS_H
#define COPSE_SIM_EXPERIMENTS_DISTRIBUTIONS_H

#include "sim/random.h"

double random_fraction(struct random *random); /* Between 0 and 1, and neither. */
double random_exponential(struct random *random, double mean);
/* From 0 to count - 1, where n is as likely as 1 / (n + 1). */
uint32_t random_zipf(struct random *random, uint32_t count);
/* The ids from 1 to `count`, which the caller frees. */
peer_id *random_permutation(struct random *random, uint32_t count);

#endif
