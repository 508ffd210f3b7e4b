/* Joining: a newcomer asks a member to admit it to the volume that a token names. */
#ifndef COPSE_NET_JOIN_H
#define COPSE_NET_JOIN_H

#include "copse/core/platform/world.h"
#include "copse/net/address.h"
#include "copse/net/identity.h"
#include "copse/net/token.h"

struct event_base;

struct join {
	const struct token *token;
	const struct identity *identity;
	const struct profile *profile;
	const bool *abandoned; /* An event callback sets it to cancel the join. */

	struct buffer *view;            /* Result: for peer_format_joiner(). The caller releases it. */
	char through[ADDRESS_TEXT_MAX]; /* Result: the address that gave the answer or the error. */
	bool undecided;                 /* Result, on failure: the key may have been admitted even so. */
};

/* Run the loop until a member has answered, for a bounded time. A member that hangs up or is busy is tried
 * again. The secret goes only to a member that has proved a key in the token. Fails as peer_admit() does, or
 * with -EPROTONOSUPPORT: no protocol version in common; -EBUSY: too many are joining; -EACCES: another key
 * answers at the address; -ENXIO: no name could be resolved; -EHOSTDOWN: no answer; -EINTR; or the error of a
 * connection. */
int join_volume(struct join *join, struct event_base *base, struct world *world);

#endif
