/* Leases keep a stream from having two roots that write. A voter's heartbeat promises not to replace the
 * receiver for a time, and a root writes only while a majority's promises run. */
#ifndef COPSE_CORE_CLUSTER_LEASES_H
#define COPSE_CORE_CLUSTER_LEASES_H

#include "core/cluster/contacts.h"
#include "core/cluster/session.h"
#include "core/proto/message.h"

/* Both grow by the round trip. A lease outlasts two beats and a slow turn of either peer's loop; it has
 * run out by the time that its holder is missed, so that a failover waits for one and not for both. */
#define LEASE MILLISECONDS(1200)
#define LEASE_DRIFT 32 /* The grantor waits longer by one part in this, in case its clock is fast. */

struct leases {
	struct env *env;
	struct session *session;
	struct contacts *contacts;

	usec until;          /* Of this peer's own lease. */
	usec old_leases_end; /* Until then, leases from before the last change of voters may be running. */
	bool fenced;         /* Every lease that this peer has granted to one that is now down has run out. */
	struct view_version sessions_view; /* The latest view to find a member down, or to remove one. */
};

/* Whether a majority of the voters have promised not to replace this peer yet. */
bool lease_valid(const struct leases *leases);
void lease_recompute(struct leases *leases);
void leases_update_fenced(struct leases *leases);
/* Majorities are sure to overlap only if the voters differ by one. After more, a majority may hold none who
 * granted a running lease, so each peer answers for those leases as if it had granted them itself. */
void leases_inherit(struct leases *leases);
void lease_grant(struct leases *leases, peer_id to, struct heartbeat *heartbeat);

/* At a start. An earlier process may have granted leases just before it died. */
void leases_assume_granted(struct leases *leases);
/* The view in force may have ended sessions, whose leases must run out before their locks and files go. */
void leases_note_sessions_ended(struct leases *leases);
void leases_reset(struct leases *leases);

#endif
