#include "fs/busy_poll.h"

#define GAP_MAX ((usec)60) /* A few system calls, and the caller's own wake-up. */
#define RUN_LEAST 8        /* More than it takes to read or save one file. */
/* A sleeper that is woken goes first, and one that has yielded goes last. So lingering on a busy machine is
 * slower than sleeping, and is tried ever more rarely. */
#define YIELD_MAX MILLISECONDS(1)
#define REST_LEAST MILLISECONDS(10)
#define REST_MOST SECONDS(1)

void tempo_note_request(struct tempo *tempo, usec came, usec answered)
{
	if (came - tempo->answered <= GAP_MAX)
		tempo->run = LESSER(tempo->run + 1, 2 * RUN_LEAST);
	else
		tempo->run /= 2;
	tempo->answered = answered;
}

void tempo_note_yield(struct tempo *tempo, usec from, usec to)
{
	if (to - from <= YIELD_MAX)
		return;
	bool again = from - tempo->resting_until < GREATER(tempo->rest, REST_LEAST);

	tempo->rest = again ? LESSER(GREATER(4 * tempo->rest, REST_LEAST), REST_MOST) : REST_LEAST;
	tempo->resting_until = to + tempo->rest;
}

bool tempo_lingers(const struct tempo *tempo, usec now)
{
	return tempo->run >= RUN_LEAST && now - tempo->answered < GAP_MAX && now >= tempo->resting_until;
}
