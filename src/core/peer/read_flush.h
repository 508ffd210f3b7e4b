/* Flushes the store after a program has read another peer's change. A replica that is no keeper is not
 * flushed by that peer's fsync, so a power loss would take back what was read. No read waits for the flush.
 */
#ifndef COPSE_CORE_PEER_READ_FLUSH_H
#define COPSE_CORE_PEER_READ_FLUSH_H

#include "core/runtime/env.h"

struct read_flush {
	struct env *env;

	bool wanted, running;
	uint64_t ticket;
	usec started;
	usec due; /* The next flush starts no sooner. */
};

/* See peer_note_read(). */
void read_flush_want(struct read_flush *flush);
void read_flush_run(struct read_flush *flush);

#endif
