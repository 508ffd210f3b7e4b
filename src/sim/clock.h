/* Virtual time: a clock that jumps from one timer to the next. It also carries the simulation's random
 * generator. */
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

/* Call `callback` at `when`. Timers for one instant fire in the order in which they were scheduled. */
void clock_schedule(struct clock *clock, usec when, timer_callback *callback, void *context,
		    uint64_t argument);
/* Fire the next timer if it is due by `limit`. Otherwise move on to `limit` and return false. */
bool clock_step(struct clock *clock, usec limit);
/* Fire all timers that are due within `time` from now, and move on to its end. */
void clock_run(struct clock *clock, usec time);
void clock_clear(struct clock *clock);

#endif
