/* The root's side of peer_wait(). */
#ifndef COPSE_CORE_PEER_WAIT_H
#define COPSE_CORE_PEER_WAIT_H

#include "core/proto/message.h"

struct peer;
struct stream;

void wait_answer(struct peer *peer, struct stream *stream, peer_id from, const struct message *message);

#endif
