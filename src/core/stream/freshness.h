/* Each root gossips the head of its stream when that has moved, and every peer but an edge a pulse with each
 * heartbeat. A pulse says that its origin's heads were no further at that time. Gossip carries how old it is
 * at most, so staleness needs no clocks that agree. */
#ifndef COPSE_CORE_STREAM_FRESHNESS_H
#define COPSE_CORE_STREAM_FRESHNESS_H

#include "copse/core/model/change.h"

struct stream;
struct streams;

struct freshness {
	usec at; /* When this replica last had all that the root had; 0 if never. */
	/* The root had no more than `head` at `asked`: the oldest such fact that is still news, and the
	 * newest. */
	struct {
		usec asked;
		position head;
	} oldest, newest;
	struct buffer *head_versions;
};

void freshness_publish(struct streams *streams);
void freshness_learn(struct streams *streams, peer_id origin);
/* A later version of the file that the root is known to have, or 0. False if there may be one unknown. */
bool freshness_newest_version(const struct stream *stream, file_id file, uint64_t *version);
void freshness_update(struct stream *stream);

#endif
