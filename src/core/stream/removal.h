/* `copse remove`. A member that is up is drained first: it hands its roots over, and stays a shadow until
 * others have its content. The council's leader then removes it, whether or not the caller still waits. */
#ifndef COPSE_CORE_STREAM_REMOVAL_H
#define COPSE_CORE_STREAM_REMOVAL_H

#include "core/runtime/calls.h"
#include "core/stream/stream.h"

struct removals {
	struct env *env;
	struct calls *calls;
	struct streams *streams;
};

/* See peer_remove(). */
void removal_start(struct removals *removals, peer_id member, bool at_once, struct call *call);
/* The bytes of the streams that the member is a keeper of. */
uint64_t removal_bytes_kept(const struct streams *streams, peer_id member);

#endif
