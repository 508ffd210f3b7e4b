/* Virtual time and seeded dice. Nothing else decides what happens in a simulation. */
#ifndef COPSE_SIM_CLOCK_H
#define COPSE_SIM_CLOCK_H

#include "copse/core/util/base.h"

struct dice {
	uint64_t state;
};

uint64_t dice_next(struct dice *dice);
uint64_t dice_below(struct dice *dice, uint64_t bound);
int64_t dice_between(struct dice *dice, int64_t least, int64_t most);
bool dice_percent(struct dice *dice, unsigned percent);

typedef void alarm_action(void *subject, uint64_t detail);

struct clock {
	usec now;
	struct dice dice;
	uint64_t alarms_set;
	size_t count, capacity;
	struct alarm *heap;
};

/* Alarms for one instant ring in the order in which they were set. */
void clock_set(struct clock *clock, usec when, alarm_action *action, void *subject, uint64_t detail);
/* Ring the next alarm if it is due by `limit`, or else move on to `limit` and return false. */
bool clock_step(struct clock *clock, usec limit);
void clock_clear(struct clock *clock);

#endif
