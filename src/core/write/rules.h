/* What POSIX allows, as the root of the files concerned sees it. A change to several directories first
 * brings them into one stream. */
#ifndef COPSE_CORE_WRITE_RULES_H
#define COPSE_CORE_WRITE_RULES_H

#include "core/write/claims.h"

/* Results besides 0 and errors. */
#define ORDER_WAITS 1
#define ORDER_SLOWED 3    /* It waits only for its turn, so no timeout should run. */
#define ORDER_ELSEWHERE 2 /* The file is not in this stream, or the session has ended: ask anew. */

struct rules {
	struct env *env;
	struct replica *replica;
	struct quorum *quorum;
	struct streams *streams;
	struct claims *claims;
};

/* Decide, as its root, whether a change makes a file a tenant. */
void rules_decide_ephemeral(struct rules *rules, const struct inode *file, struct change *change);
/* Check a change to `file`, which the stream may change, and fill in what the root decides. */
int rules_check(struct rules *rules, struct stream *stream, const struct inode *file, struct record *record);
/* If a change needs a first step, turn it into that and return true. It may free too many extents for one
 * turn of the loop, or the lock of a session that has ended may be in its way. */
bool rules_split(struct rules *rules, const struct inode *file, struct change *change);

#endif
