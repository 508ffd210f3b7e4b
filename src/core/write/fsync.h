/* fsync: waiting until a file, its path and all earlier changes of this peer are stable. */
#ifndef COPSE_CORE_WRITE_FSYNC_H
#define COPSE_CORE_WRITE_FSYNC_H

#include "copse/core/model/change.h"

struct peer;

/* Fail the fsyncs that wait for records beyond `end`, which are lost. */
void fsyncs_fail_after(struct peer *peer, struct stamp end);

#endif
