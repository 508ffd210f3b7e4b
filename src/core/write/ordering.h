/* The root's side of a change: it waits until the change may be made, has rules.c check it, and orders it. */
#ifndef COPSE_CORE_WRITE_ORDERING_H
#define COPSE_CORE_WRITE_ORDERING_H

#include "core/write/placement.h"
#include "core/write/rules.h"

#include <bsd/sys/queue.h>

#define STREAKS 64

/* Consecutive changes to a file that have all come from one peer. */
struct streak {
	file_id file;
	peer_id writer;
	uint32_t count;
	uint64_t end;     /* The offset at which the last write ended. */
	uint64_t written; /* Bytes, in all. */
	usec first, last;
};

struct ordering {
	struct env *env;
	struct replica *replica;
	struct routes *routes;
	struct streams *streams;
	struct claims *claims;
	struct placement *placement;
	struct rules *rules;

	TAILQ_HEAD(, parked) parked;
	struct streak streaks[STREAKS]; /* Indexed by file id, modulo STREAKS. */
};

void ordering_open(struct ordering *ordering);
void ordering_close(struct ordering *ordering);
/* Try the parked requests again, and refuse those that have waited too long. */
void ordering_run(struct ordering *ordering);

/* Handle a MESSAGE_REQUEST or a MESSAGE_WITHDRAW that was decoded from `bytes`. */
void ordering_receive(struct ordering *ordering, struct stream *stream, peer_id from,
		      const struct message *message, struct buffer *bytes);
/* Drop the parked requests of a peer, which asks again on its next link; or of all peers, for 0. */
void ordering_forget(struct ordering *ordering, peer_id requester);

/* Whether the peer may ask for this change. A read-only member may only take shared locks, and unlock. */
bool ordering_permits(const struct env *env, peer_id requester, const struct change *change);
/* Make a change now, if it can be made. Returns 0, an error, or an ORDER_ result of rules.h. -EALREADY means
 * that it would change nothing. A `requester` of 0 is the root itself, acting for no call. */
int ordering_try(struct ordering *ordering, struct stream *stream, peer_id requester,
		 const struct request_id *request_id, const struct change *change);

#endif
