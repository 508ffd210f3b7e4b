/* The locks that roots have granted to this peer's programs. When its session ends, as after an outage, it
 * renews them in the next one. A holder whose renewal is refused has lost its locks on that file, and stays
 * so until it has unlocked them all. lock_table.h tells how a root knows which to refuse. */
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
	TAILQ_HEAD(, grant) due; /* To be renewed. */
	uint32_t renewing;
	usec paused_until;
	session_id reviewed; /* The latest for which all were reviewed. */
	/* The first that ran at level 2. Before it, a root may have granted a lock and left a conflicting one
	 * in the table. */
	session_id renewable_from;
};

void grants_open(struct grants *grants);
void grants_close(struct grants *grants);
void grants_run(struct grants *grants);

/* A change of locks has succeeded in `session`. `granted` is its record, or zero if that is not known. */
void grants_note(struct grants *grants, const struct change *change, session_id session,
		 struct stamp granted);
/* Whether a change would leave its holder with more ranges than a file can have. */
bool grants_overflow(struct grants *grants, const struct change *change);
/* Whether some locks on the file have yet to be renewed. Until then they would keep nobody out. */
bool grants_renewal_pending(struct grants *grants, file_id file);

enum lock_status grants_status(const struct grants *grants, file_id file, uint32_t space, uint64_t owner);
bool grants_conflict(struct grants *grants, file_id file, const struct lock *wanted, struct lock *found);

#endif
