/* A call into the core that takes time, as its caller sees it. */
#ifndef COPSE_CORE_RUNTIME_CALL_H
#define COPSE_CORE_RUNTIME_CALL_H

#include "copse/core/util/base.h"

struct pending;

/* The status of one holder's locks on a file. */
enum lock_status {
	LOCKS_NONE,
	LOCKS_HELD,
	LOCKS_RENEWING, /* This peer was out of reach, and does not know yet whether they have lasted. */
	LOCKS_LOST,     /* Another holder may have got one. This lasts until all are unlocked. */
};

/* Of two statuses, the one that restricts a change more. */
static inline enum lock_status lock_status_worse(enum lock_status a, enum lock_status b)
{
	static const int rank[] = {
		[LOCKS_NONE] = 0, [LOCKS_HELD] = 1, [LOCKS_RENEWING] = 2, [LOCKS_LOST] = 3};

	return rank[a] > rank[b] ? a : b;
}

/* The caller owns the call, zeroes it, sets `done`, and keeps it until that runs. `done` runs exactly once,
 * perhaps before the function that took the call returns. It may read the replica, and start or cancel
 * calls. */
struct call {
	void (*done)(struct call *call, int result);
	/* May be NULL. Returns the worst status among the locks that a change relies on, and must change
	 * nothing. The change waits while they are renewed, and fails with -EIO if one is lost. */
	enum lock_status (*guard)(struct call *call);
	usec timeout; /* 0 for the write timeout; NEVER for none. */
	file_id file; /* A result: the file that was created. */
	/* The core sets it: when the call began, last made progress, or last had its roots in reach. */
	usec last_progress;
	struct pending *pending; /* Private to the core. */
};

#endif
