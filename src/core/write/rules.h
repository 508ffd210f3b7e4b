/* What POSIX allows, as the root of the files concerned sees it. A change to several directories first
 * brings them into one stream. */
#ifndef COPSE_CORE_WRITE_RULES_H
#define COPSE_CORE_WRITE_RULES_H

#include "core/write/claims.h"
#include "core/write/transfer.h"

/* The results of checking or ordering a change, besides 0 and errors. */
#define ORDER_WAITS 1     /* The change cannot be made yet. */
#define ORDER_SLOWED 3    /* The same, but it waits only behind other work, so no timeout should run. */
#define ORDER_ELSEWHERE 2 /* The file is not in this stream, or the session has ended: ask anew. */

struct rules {
	struct env *env;
	struct replica *replica;
	struct quorum *quorum;
	struct streams *streams;
	struct claims *claims;
	struct transfers *transfers;
};

/* Decide whether a change makes a file ephemeral. If it does not, this clears its `ephemeral_session`. */
void rules_decide_ephemeral(struct rules *rules, const struct inode *file, struct change *change);
/* Check a change to `file`, which the stream may change, and fill in what the root decides. Returns 0, an
 * error, or one of the results above. */
int rules_check(struct rules *rules, struct stream *stream, const struct inode *file, struct record *record);
/* If a change needs a preparatory step, turn it into that step and return true. It needs one if it frees too
 * many extents for one record, or if a lock of an ended session is in its way. */
bool rules_split(struct rules *rules, const struct inode *file, struct change *change);

#endif
