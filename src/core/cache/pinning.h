/* `copse pin`: setting or removing a pin, and waiting until what it covers has been fetched. */
#ifndef COPSE_CORE_CACHE_PINNING_H
#define COPSE_CORE_CACHE_PINNING_H

#include "copse/core/util/base.h"

struct peer;

void pins_run(struct peer *peer);
/* Some content of the file cannot be had for now. */
void pins_note_failure(struct peer *peer, file_id file);

#endif
