/* Whether to look for the kernel's next request without sleeping. A program that walks through files asks
 * again within microseconds of an answer, and waking the daemon costs it more than most requests do. */
#ifndef COPSE_FS_BUSY_POLL_H
#define COPSE_FS_BUSY_POLL_H

#include "copse/core/util/base.h"

struct tempo {
	usec answered;
	uint32_t run; /* Requests in a row that came soon after an answer. */
	usec rest, resting_until;
};

void tempo_note_request(struct tempo *tempo, usec came, usec answered);
/* The processor was offered to other threads between these times. */
void tempo_note_yield(struct tempo *tempo, usec from, usec to);
bool tempo_lingers(const struct tempo *tempo, usec now);

#endif
