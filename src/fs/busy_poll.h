/* Decides when to poll for the kernel's next request instead of sleeping. A program that walks through files
 * asks again within microseconds of a reply, and waking the daemon costs it more than most requests do. */
#ifndef COPSE_FS_BUSY_POLL_H
#define COPSE_FS_BUSY_POLL_H

#include "copse/core/util/base.h"

struct busy_poll {
	usec replied_at;
	uint32_t quick_requests; /* Rises with each request that comes soon after a reply; others halve it. */
	usec backoff, backoff_until;
};

void busy_poll_note_request(struct busy_poll *busy_poll, usec received, usec replied);
/* Note that the daemon offered its processor to other threads between these times. */
void busy_poll_note_yield(struct busy_poll *busy_poll, usec from, usec to);
bool busy_poll_active(const struct busy_poll *busy_poll, usec now);

#endif
