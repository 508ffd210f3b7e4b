/* Connecting a peer's parts to each other. */
#ifndef COPSE_CORE_PEER_WIRING_H
#define COPSE_CORE_PEER_WIRING_H

struct peer;

/* Set the parts' pointers and hooks. The peer must have its `env` and its replica, and be otherwise
 * zeroed. */
void wiring_connect(struct peer *peer);

#endif
