/* The root's side of a change: ordering.c decides when it may be made, and rules.c whether. */
#ifndef COPSE_CORE_WRITE_ORDERING_H
#define COPSE_CORE_WRITE_ORDERING_H

#include "core/write/claims.h"

#include <bsd/sys/queue.h>

struct peer;

#define STREAKS 64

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

#endif
