/* The root's side of a change: ordering.c decides when it may be made, and rules.c whether. */
#ifndef COPSE_CORE_WRITE_ORDERING_H
#define COPSE_CORE_WRITE_ORDERING_H

#include "core/stream/stream.h"

#include <bsd/sys/queue.h>

/* Results besides 0 and errors. */
#define ORDER_WAITS 1
#define ORDER_SLOWED 3    /* It waits only for its turn, so no timeout should run. */
#define ORDER_ELSEWHERE 2 /* The file is not in this stream, or the session has ended: ask anew. */

#define CLAIMS 32
#define STREAKS 64

/* A file that a change here needs in `stream`. It is not given up meanwhile, except to a stream with a
 * lower id, so that of two changes that need the same files one always gets them. */
struct claim {
	file_id file;
	stream_id stream;
	usec until;
};

/* Changes to a file that have all come from one other peer. */
struct streak {
	file_id file;
	peer_id writer;
	uint32_t count;
	uint64_t end; /* Of its last write. */
	usec first, last;
};

struct ordering {
	TAILQ_HEAD(, parked) parked;
	struct claim claims[CLAIMS];
	struct streak streaks[STREAKS];
};

void ordering_open(struct ordering *ordering);
void ordering_close(struct ordering *ordering);
/* Drop what a peer has asked for; it asks again on its next link. */
void ordering_forget(struct ordering *ordering, peer_id asker);
void ordering_receive(struct peer *peer, struct stream *stream, peer_id from, const struct message *message,
		      struct buffer *bytes);
void ordering_run(struct peer *peer);

/* A read-only member may only take shared locks. */
bool ordering_permits(const struct peer *peer, peer_id asker, const struct change *change);
/* Make a change now, if it can be. -EALREADY: it would change nothing. An `asker` of 0 is the root itself,
 * for no call. */
int ordering_try(struct peer *peer, struct stream *stream, peer_id asker, const struct request_id *ticket,
		 const struct change *change);

/* Whether the stream may change the file now. If it is elsewhere, this sends for it. */
bool claims_obtain(struct peer *peer, struct stream *stream, const struct inode *inode);
bool claims_block(const struct peer *peer, const struct inode *inode, stream_id against);

/* Check a change to `file`, which the stream may change, and fill in what the root decides. */
int rules_check(struct peer *peer, struct stream *stream, const struct inode *file, struct record *record);
/* If a change needs a first step, turn it into that and return true. It may free too many extents for one
 * turn of the loop, or the lock of a session that has ended may be in its way. */
bool rules_split(struct peer *peer, const struct inode *file, struct change *change);

#endif
