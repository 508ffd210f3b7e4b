/* fsync: waiting until a file, its path and all earlier changes of this peer are stable, and are on
 * this peer's own disk too. */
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

/* See peer_fsync(). */
void fsync_start(struct fsyncs *fsyncs, file_id file, struct call *call);
/* The records after `end` are lost. Fail the fsyncs that wait for any of them. */
void fsyncs_fail_after(struct fsyncs *fsyncs, struct stamp end);

#endif
