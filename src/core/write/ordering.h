/* The root's side of a change: it waits until the change may be made, has rules.c check it, and orders it. */
#ifndef COPSE_CORE_WRITE_ORDERING_H
#define COPSE_CORE_WRITE_ORDERING_H

#include "core/write/placement.h"
#include "core/write/rules.h"

#include <bsd/sys/queue.h>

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
	struct env *env;
	struct replica *replica;
	struct routes *routes;
	struct streams *streams;
	struct claims *claims;
	struct placement *placement;
	struct rules *rules;

	TAILQ_HEAD(, parked) parked;

	struct streak streaks[STREAKS];
};

void ordering_open(struct ordering *ordering);
void ordering_close(struct ordering *ordering);
/* Drop what a peer has asked for; it asks again on its next link. */
void ordering_forget(struct ordering *ordering, peer_id requester);
void ordering_receive(struct ordering *ordering, struct stream *stream, peer_id from,
		      const struct message *message, struct buffer *bytes);
void ordering_run(struct ordering *ordering);

/* A read-only member may only take shared locks. */
bool ordering_permits(const struct env *env, peer_id requester, const struct change *change);
/* Make a change now, if it can be. -EALREADY: it would change nothing. An `requester` of 0 is the root
 * itself, for no call. */
int ordering_try(struct ordering *ordering, struct stream *stream, peer_id requester,
		 const struct request_id *request_id, const struct change *change);

#endif
