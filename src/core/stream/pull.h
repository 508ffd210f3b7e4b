/* Fetching records from any replica when the tree does not bring them. */
#ifndef COPSE_CORE_STREAM_PULL_H
#define COPSE_CORE_STREAM_PULL_H

#include "core/proto/message.h"

struct peer;
struct stream;

struct pull {
	peer_id source;
	usec asked;
	usec behind_since; /* With nothing from the parent; 0 if not behind. */
	position from;
};

void pull_tick(struct peer *peer, struct stream *stream);
/* Ask the peer that has most. Returns whether anyone has more than this peer. */
bool pull_ask(struct peer *peer, struct stream *stream);
void pull_receive(struct peer *peer, struct stream *stream, peer_id from, const struct message *message);

#endif
