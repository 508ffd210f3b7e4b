/* The callbacks through which a part reaches those above it. */
#ifndef COPSE_CORE_PEER_HOOKS_H
#define COPSE_CORE_PEER_HOOKS_H

#include <stdbool.h>
#include <stdint.h>

struct peer;

void hooks_install(struct peer *peer);

#endif
