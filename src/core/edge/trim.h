/* An edge forgets files: those that it does not need, and those of streams that a recovery has undone. */
#ifndef COPSE_CORE_EDGE_TRIM_H
#define COPSE_CORE_EDGE_TRIM_H

#include <stdbool.h>
#include <stdint.h>

struct peer;

/* A recovery has undone all streams but the first `kept`. The next host lends their files afresh, or says
 * that they are gone. */
void trim_forget_streams(struct peer *peer, uint32_t kept);
/* Go on forgetting the files that nothing here needs, and with `cached` also those that are merely in the
 * cache. Returns whether that is over. */
bool trim_run(struct peer *peer, bool cached);

#endif
