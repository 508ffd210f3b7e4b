/* Virtual time and seeded dice. Nothing else decides what happens in a simulation. */
#ifndef COPSE_SIM_CLOCK_H
#define COPSE_SIM_CLOCK_H

#include "sim/random.h"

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
void clock_run(struct clock *clock, usec time);
void clock_clear(struct clock *clock);

#endif
