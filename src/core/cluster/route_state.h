/* The state of the route to one peer, which is a part of its contact. routes.h has the functions. */
#ifndef COPSE_CORE_CLUSTER_ROUTE_STATE_H
#define COPSE_CORE_CLUSTER_ROUTE_STATE_H

#include "copse/core/platform/world.h"

/* A message that waits for its route to open. */
struct held_message {
	enum lane lane;
	struct buffer *bytes;
};

struct route {
	/* An abandoned link is still up, but the core has given it up, and waits for the owner to close
	 * it. */
	enum { LINK_NONE, LINK_USED, LINK_ABANDONED } link;
	peer_id relay;     /* The third peer, or 0 if the route is not relayed. */
	uint64_t relay_id; /* Identifies this relayed route. The end that opens it chooses this. */
	bool opened_here;
	uint32_t sent[LANES], received[LANES]; /* Counts of relayed messages. */
	usec due;         /* When to try a relay, or to give one up, if the peer is not heard. */
	bool relay_found; /* The last search found a relay, which is not in use yet. */
	usec probe_due;

	uint32_t held_count;
	struct held_message *held;
	size_t held_bytes;
};

#endif
