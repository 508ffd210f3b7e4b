/* The callbacks through which a part reaches those above it. */
#ifndef COPSE_CORE_PEER_HOOKS_H
#define COPSE_CORE_PEER_HOOKS_H

struct peer;

/* Set the callbacks of all parts. */
void hooks_install(struct peer *peer);

#endif
