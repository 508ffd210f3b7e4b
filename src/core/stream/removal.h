/* `copse remove`. A member that is up is drained first: it hands its roots over, and stays a shadow until
 * others have its content. The council's leader then removes it, or the member calls the drain off if it
 * makes no progress. Neither needs the caller to wait. */
#ifndef COPSE_CORE_STREAM_REMOVAL_H
#define COPSE_CORE_STREAM_REMOVAL_H

#include "core/runtime/calls.h"
#include "core/stream/stream.h"

struct removals {
	struct env *env;
	struct calls *calls;
	struct streams *streams;

	/* Of this peer's own drain. */
	usec progressed_at;
	uint64_t to_fetch;   /* By all members, at the last tick. */
	uint64_t least_kept; /* The least that this peer has kept so far, counting each stream as a byte. */
	struct retry retry;
};

/* Call this peer's own drain off if it has stalled. */
void removals_tick(struct removals *removals);
/* See peer_remove(). */
void removal_start(struct removals *removals, peer_id member, bool at_once, struct call *call);
/* The bytes of the streams that the member is a keeper of. */
uint64_t removal_bytes_kept(const struct streams *streams, peer_id member);

#endif
