/* Choosing a host, subscribing to it, receiving its updates, and leaving it when it fails. */
#ifndef COPSE_CORE_EDGE_SUBSCRIBE_H
#define COPSE_CORE_EDGE_SUBSCRIBE_H

#include "core/proto/message.h"

struct peer;

int subscription_receive(struct peer *peer, peer_id from, const struct message *message);
void subscription_run(struct peer *peer);
void subscription_tick(struct peer *peer);
/* End the stay, if it is with that peer. */
void subscription_end(struct peer *peer, peer_id other);

#endif
