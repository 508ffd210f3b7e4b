/* Fetching records from any replica when the tree does not bring them. */
#ifndef COPSE_CORE_STREAM_PULL_H
#define COPSE_CORE_STREAM_PULL_H

#include "core/proto/message.h"

struct stream;

struct pull {
	peer_id source; /* The peer that has been asked and has not finished answering, or 0. */
	usec asked;     /* When it was asked, or a record last came. No new pull starts before this time. */
	usec behind_since; /* Since when another peer is ahead and the parent has sent nothing; or 0. */
	position from;     /* The records after this position were asked for. */
};

/* Give up a pull that gets no answer, and start one if this peer has been behind for too long. */
void pull_tick(struct stream *stream);
/* Ask the peer that is furthest ahead, if a pull can start now. Returns whether a usable peer is ahead. */
bool pull_ask(struct stream *stream);
/* Handle MESSAGE_PULL or MESSAGE_PULLED. */
void pull_receive(struct stream *stream, peer_id from, const struct message *message);

/* How long an edge has been `behind` other peers and has applied nothing. An edge never pulls, so this keeps
 * its state in `behind_since` and `from`. */
usec pull_stuck_for(struct stream *stream, bool behind);

#endif
