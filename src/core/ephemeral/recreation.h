/* A writer that was only cut off makes its files of lifetime `mount` again in its next session. */
#ifndef COPSE_CORE_EPHEMERAL_RECREATION_H
#define COPSE_CORE_EPHEMERAL_RECREATION_H

#include "core/ephemeral/expiry.h"

struct peer;

/* Call before changes of other peers are applied. */
void recreation_save_files(struct peer *peer);
void recreation_run(struct peer *peer);
void recreation_close(struct presence *presence);

#endif
