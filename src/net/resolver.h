/* Turns a member's addresses into endpoints, with no wait: names are looked up on a thread. */
#ifndef COPSE_NET_RESOLVER_H
#define COPSE_NET_RESOLVER_H

#include "copse/net/address.h"

#define ENDPOINTS_MAX 16 /* For one member. */

struct endpoints {
	unsigned count;
	union endpoint at[ENDPOINTS_MAX];
};

/* Zeroed at first. */
struct resolver {
	struct lookup *lookup; /* The lookup that is under way, or NULL. */
	struct endpoints *named;
	usec next_lookup;
};

/* Get the endpoints of the numeric addresses in `addresses`, and those that its names last resolved to. Call
 * again for newer answers. */
void resolver_get(struct resolver *resolver, const char *addresses, usec now, struct endpoints *found);
void resolver_clear(struct resolver *resolver);

#endif
