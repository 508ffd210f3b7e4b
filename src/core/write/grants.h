/* The locks that roots have granted to this peer's programs. When its session ends, as after an outage, the
 * peer renews them in the next one. If a renewal is refused, the holder's locks on that file count as lost
 * until it has unlocked them all. lock_table.h tells how a root knows which renewals to refuse. */
#ifndef COPSE_CORE_WRITE_GRANTS_H
#define COPSE_CORE_WRITE_GRANTS_H

#include "copse/core/runtime/call.h"
#include "core/cluster/session.h"

#include <bsd/sys/queue.h>

struct grants {
	struct env *env;
	struct replica *replica;
	struct session *session;

	/* Send a change with LOCK_RENEW to its root. */
	void (*renew)(struct grants *grants, const struct change *change, struct call *call);
	struct granted_file *files;
	TAILQ_HEAD(, grant) due; /* The grants that wait to be renewed. */
	uint32_t renewing;       /* How many renewals are under way. */
	usec paused_until;       /* No renewal starts before this, as one has just failed. */
	session_id reviewed;     /* The latest session in which all grants were checked for renewal. */
	/* The first session that ran at level 2. Locks of earlier ones cannot be renewed: a root may then
	 * have granted a lock and left a conflicting one in the table. */
	session_id renewable_from;
};

void grants_open(struct grants *grants);
void grants_close(struct grants *grants);
/* Start the renewals that are due. */
void grants_run(struct grants *grants);

/* A change of locks has succeeded in `session`. `granted` is its record, or zero if that is not known. */
void grants_note(struct grants *grants, const struct change *change, session_id session,
		 struct stamp granted);
/* Whether a change would leave its holder with more ranges than a file can have. */
bool grants_overflow(struct grants *grants, const struct change *change);
/* Whether some locks on the file have yet to be renewed. Until then they keep nobody out. */
bool grants_renewal_pending(struct grants *grants, file_id file);
/* See peer_lock_status(). */
enum lock_status grants_status(const struct grants *grants, file_id file, uint32_t space, uint64_t owner);
/* See peer_lock_conflict(). */
bool grants_conflict(struct grants *grants, file_id file, const struct lock *wanted, struct lock *found);

#endif
