/* Implements busy polling, with a back-off for busy machines. */
#include "fs/busy_poll.h"

/* The longest gap before a quick request: a few system calls, and the caller's wake-up. */
#define GAP_MAX ((usec)60)
#define QUICK_REQUESTS_MIN 8 /* More requests than it takes to read or save one file. */
/* The scheduler runs a woken thread first, and one that has yielded last. So on a busy machine polling is
 * slower than sleeping. After a yield that takes longer than this, polling is tried ever more rarely. */
#define YIELD_MAX MILLISECONDS(1)
#define BACKOFF_MIN MILLISECONDS(10)
#define BACKOFF_MAX SECONDS(1)

void busy_poll_note_request(struct busy_poll *busy_poll, usec received, usec replied)
{
	if (received - busy_poll->replied_at <= GAP_MAX)
		busy_poll->quick_requests = LESSER(busy_poll->quick_requests + 1, 2 * QUICK_REQUESTS_MIN);
	else
		busy_poll->quick_requests /= 2;
	busy_poll->replied_at = replied;
}

void busy_poll_note_yield(struct busy_poll *busy_poll, usec from, usec to)
{
	if (to - from <= YIELD_MAX)
		return;
	bool again = from - busy_poll->backoff_until < GREATER(busy_poll->backoff, BACKOFF_MIN);

	busy_poll->backoff =
		again ? LESSER(GREATER(4 * busy_poll->backoff, BACKOFF_MIN), BACKOFF_MAX) : BACKOFF_MIN;
	busy_poll->backoff_until = to + busy_poll->backoff;
}

bool busy_poll_active(const struct busy_poll *busy_poll, usec now)
{
	return busy_poll->quick_requests >= QUICK_REQUESTS_MIN && now - busy_poll->replied_at < GAP_MAX &&
	       now >= busy_poll->backoff_until;
}
