/* The caller's side of a change: find the file's root, and ask until the change is made or refused.
 *
 * Success is never reported in a message. The caller sees its own record come down the tree, so it reads its
 * own write. It asks a new root only after it has applied the first record of that root's epoch. By then it
 * has every surviving record of the old root, and so knows whether that one made the change. */
#ifndef COPSE_CORE_WRITE_REQUESTS_H
#define COPSE_CORE_WRITE_REQUESTS_H

#include "core/write/change_queues.h"
#include "core/write/ordering.h"

struct requests {
	struct env *env;
	struct replica *replica;
	struct calls *calls;
	struct session *session;
	struct contacts *contacts;
	struct leases *leases;
	struct routes *routes;
	struct quorum *quorum;
	struct streams *streams;
	struct placement *placement;
	struct ordering *ordering;
	struct grants *grants;
	struct change_queues *queues;

	struct pending *slots[SLOTS]; /* See struct request_id. */
	uint32_t slots_used;
	uint32_t lock_waiters; /* How many of the calls with slots may wait for a lock at their roots. */
	uint32_t moves;        /* How many moves of files are under way. */
};

/* See peer_change(). */
void requests_start(struct requests *requests, const struct change *change, struct call *call);
/* The same from within a run, for a change with LOCK_RENEW. The call ends in -EAGAIN if the locks cannot be
 * renewed now, and in -ENOLCK if they never can. */
void requests_renew(struct requests *requests, const struct change *change, struct call *call);
/* Have a file moved to a stream. Asking again while that is under way is harmless. The rank is 0, or
 * as in claims.h. */
void requests_move(struct requests *requests, file_id file, stream_id stream, uint64_t rank);

/* The call that made this request, or NULL if it is not this peer's or no longer waits. */
struct pending *requests_find(struct requests *requests, const struct request_id *request_id);
/* The change that such a call asks for. */
const struct change *requests_change(const struct pending *pending);
/* Finish a call: this replica has applied its record, which made `file` or locked in `session`. */
void requests_succeed(struct requests *requests, struct pending *pending, struct stamp record, file_id file,
		      session_id session);

/* Wake as many of the calls that wait for a slot as there are free slots. */
void requests_offer_slots(struct requests *requests);
/* Messages to or from that peer may be lost, so the requests that went to it must be sent again. */
void requests_link_down(struct requests *requests, peer_id other);
/* A recovery has undone all streams but the first `kept`. The requests that went to them start anew. */
void requests_forget_streams(struct requests *requests, uint32_t kept);

#endif
