/* The root's side of peer_wait(). */
#ifndef COPSE_CORE_PEER_WAIT_H
#define COPSE_CORE_PEER_WAIT_H

#include "core/proto/message.h"

struct peer;
struct stream;

/* Answer a MESSAGE_GET_HEAD, if this peer is the stream's unchallenged root. The sender repeats it until
 * then. */
void wait_answer(struct peer *peer, struct stream *stream, peer_id from, const struct message *message);

#endif
