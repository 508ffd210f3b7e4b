/* Streams that have no files. Its root has such a stream retired, after which it costs nothing. The first
 * peer that has a file for it has it started again, so a file that arrives just as it is retired only waits.
 * An empty stream whose keepers are all lost gets a new root, as there is nothing in it to lose. All of this
 * needs level 2. */
#ifndef COPSE_CORE_STREAM_RETIREMENT_H
#define COPSE_CORE_STREAM_RETIREMENT_H

#include "core/stream/stream.h"

struct retirement {
	struct env *env;
	struct streams *streams;

	/* A round ends when this replica has all that the roots had when it began, and what it had then is
	 * stable. */
	usec round_began;
	struct vector round_positions;
};

void retirement_tick(struct retirement *retirement);
void retirement_close(struct retirement *retirement);
/* Ask the council to start a retired stream again. The caller repeats this until the view shows it. */
void stream_revive(const struct stream *stream, struct retry *retry);

#endif
