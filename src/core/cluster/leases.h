/* Leases keep a stream from having two roots that write. With each heartbeat a voter grants the receiver a
 * lease: it will not help to replace the receiver for a time. A root writes only while it has leases from a
 * majority. */
#ifndef COPSE_CORE_CLUSTER_LEASES_H
#define COPSE_CORE_CLUSTER_LEASES_H

#include "core/cluster/contacts.h"
#include "core/cluster/session.h"
#include "core/proto/message.h"

/* The length of a lease, to which a round trip is added. It outlasts two heartbeats and a slow pass of either
 * peer's event loop. It has ended by the time that a silent peer is suspected, so a failover does not wait
 * for the one after the other. */
#define LEASE MILLISECONDS(1200)
#define LEASE_DRIFT 32 /* The grantor waits longer by one part in this, in case its clock is fast. */

struct leases {
	struct env *env;
	struct session *session;
	struct contacts *contacts;

	usec until;          /* This peer has leases from a majority until then. */
	usec old_leases_end; /* Until then, leases from before the last change of voters may be running. */
	usec gone_until;     /* When the last lease ends that it has granted to a peer that is now down. */
	bool outdated;       /* The pending view voids this peer's own leases. */
	/* Every lease that this peer has granted to a member that is now down has ended. */
	bool grants_ended;
	const struct view *pending;        /* See leases_note_pending(). */
	struct view_version sessions_view; /* The latest view to mark a member down, or to remove one. */
};

/* Whether this peer has a session, and running leases for it from a majority of the voters. */
bool lease_valid(const struct leases *leases);
/* Whether this peer has a lease, or needs none and its upstream peer is in touch. Either shows that a
 * majority works, but only a lease fences. */
bool leases_in_touch(const struct leases *leases);
/* Work out anew until when the lease is valid. */
void lease_recompute(struct leases *leases);
/* Put a lease into a heartbeat for `to`, if this peer may grant one. */
void lease_grant(struct leases *leases, peer_id to, struct heartbeat *heartbeat);

/* The latest view that this peer knows waits for its disk to come into force, or with NULL, none does. No
 * lease is used or granted that this view has outdated. Otherwise leases could be renewed for as long as a
 * disk hangs. */
void leases_note_pending(struct leases *leases, const struct view *pending);
/* Call with each new view, after contacts_on_view(). */
void leases_on_view(struct leases *leases);
/* Work out `grants_ended` anew, and tell all contacts when it becomes true. */
void leases_check_grants_ended(struct leases *leases);
/* Call with each new view, before contacts_on_view(). Two majorities are sure to overlap only if the sets
 * of voters differ by one. After more changes, a majority may include no grantor of a running lease, so each
 * peer waits for those leases as if it had granted them itself. */
void leases_inherit(struct leases *leases);
/* Call at a start, since an earlier process may have granted leases just before it died. */
void leases_assume_granted(struct leases *leases);
/* The view in force may have ended sessions, whose leases must run out before their locks and files go. */
void leases_note_sessions_ended(struct leases *leases);
void leases_reset(struct leases *leases);

#endif
