/* fsync: waiting until a file, its path and all earlier changes of this peer are stable. */
#ifndef COPSE_CORE_WRITE_FSYNC_H
#define COPSE_CORE_WRITE_FSYNC_H

#include "core/runtime/calls.h"
#include "core/stream/stream.h"

struct fsyncs {
	struct env *env;
	struct replica *replica;
	struct calls *calls;
	struct session *session;
	struct leases *leases;
	struct quorum *quorum;
	struct streams *streams;
};

/* Fail the fsyncs that wait for records beyond `end`, which are lost. */
void fsyncs_fail_after(struct fsyncs *fsyncs, struct stamp end);

void fsync_start(struct fsyncs *fsyncs, file_id file, struct call *call);

#endif
