/* Connecting a peer's parts to each other. */
#ifndef COPSE_CORE_PEER_WIRING_H
#define COPSE_CORE_PEER_WIRING_H

#include <stdbool.h>
#include <stdint.h>

struct peer;

/* The peer has its `env` and its replica, and is otherwise zeroed. */
void wiring_connect(struct peer *peer);

#endif
