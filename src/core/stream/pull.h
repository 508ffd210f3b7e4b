/* Fetching records from any replica when the tree does not bring them. */
#ifndef COPSE_CORE_STREAM_PULL_H
#define COPSE_CORE_STREAM_PULL_H

#include "core/proto/message.h"

struct stream;

struct pull {
	peer_id source;
	usec asked;
	usec behind_since; /* With nothing from the parent; 0 if not behind. */
	position from;
};

void pull_tick(struct stream *stream);
/* Ask the peer that has most. Returns whether anyone has more than this peer. */
bool pull_ask(struct stream *stream);
void pull_receive(struct stream *stream, peer_id from, const struct message *message);

/* For an edge, which pulls nothing: how long it has been `behind` others and has applied nothing. */
usec pull_stuck_for(struct stream *stream, bool behind);

#endif
