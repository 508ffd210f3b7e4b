/* Virtual time and seeded dice. Nothing else decides what happens in a simulation. */
#ifndef COPSE_SIM_CLOCK_H
#define COPSE_SIM_CLOCK_H

#include "copse/core/util/base.h"

struct random {
	uint64_t state;
};

uint64_t random_next(struct random *random);
uint64_t random_below(struct random *random, uint64_t bound);
int64_t random_between(struct random *random, int64_t least, int64_t most);
bool random_percent(struct random *random, unsigned percent);

typedef void timer_callback(void *context, uint64_t argument);

struct clock {
	usec now;
	struct random random;
	uint64_t timers_scheduled;
	size_t count, capacity;
	struct timer *heap;
};

/* Alarms for one instant ring in the order in which they were set. */
void clock_schedule(struct clock *clock, usec when, timer_callback *callback, void *context,
		    uint64_t argument);
/* Ring the next alarm if it is due by `limit`, or else move on to `limit` and return false. */
bool clock_step(struct clock *clock, usec limit);
void clock_clear(struct clock *clock);

#endif
