/* Leases keep a stream from having two roots that write. A voter's heartbeat promises not to replace the
 * receiver for a time, and a root writes only while a majority's promises run. */
#ifndef COPSE_CORE_CLUSTER_LEASES_H
#define COPSE_CORE_CLUSTER_LEASES_H

#include "core/proto/message.h"

struct peer;

/* Both grow by the round trip. A lease outlasts two beats and a slow turn of either peer's loop; it has
 * run out by the time that its holder is missed, so that a failover waits for one and not for both. */
#define LEASE MILLISECONDS(1200)
#define LEASE_DRIFT 32 /* The grantor waits longer by one part in this, in case its clock is fast. */

/* Whether a majority of the voters have promised not to replace this peer yet. */
bool lease_valid(const struct peer *peer);
void lease_renew(struct peer *peer);
void leases_check_fence(struct peer *peer);
/* Majorities are sure to overlap only if the voters differ by one. After more, a majority may hold none who
 * granted a running lease, so each peer answers for those leases as if it had granted them itself. */
void leases_inherit(struct peer *peer);
void lease_grant(struct peer *peer, peer_id to, struct heartbeat *beat);

#endif
