/* Whether to look for the kernel's next request without sleeping. A program that walks through files asks
 * again within microseconds of an answer, and waking the daemon costs it more than most requests do. */
#ifndef COPSE_FS_BUSY_POLL_H
#define COPSE_FS_BUSY_POLL_H

#include "copse/core/util/base.h"

struct busy_poll {
	usec replied_at;
	uint32_t quick_requests; /* Requests in a row that came soon after an answer. */
	usec backoff, backoff_until;
};

void busy_poll_note_request(struct busy_poll *busy_poll, usec received, usec replied);
/* The processor was offered to other threads between these times. */
void busy_poll_note_yield(struct busy_poll *busy_poll, usec from, usec to);
bool busy_poll_active(const struct busy_poll *busy_poll, usec now);

#endif
