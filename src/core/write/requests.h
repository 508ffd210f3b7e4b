/* The caller's side of a change: find the file's root, and ask until the change is made or refused.
 *
 * Success is never reported in a message. The caller sees its own record come down the tree, so it
 * reads its own write. It asks a new root only after it has applied the first record of that root's
 * epoch, by when it has seen all that the old root's work left. */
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

	struct pending *slots[SLOTS];
	uint32_t slots_used;
	uint32_t lock_waiters; /* Of those with slots, the ones that may wait at their roots. */
	uint32_t moves;
};

/* The call that a record answers, if it still waits. */
struct pending *requests_find(struct requests *requests, const struct request_id *request_id);
const struct change *requests_change(const struct pending *pending);
/* This replica has applied the call's record, which made `file` or locked in `session`. */
void requests_succeed(struct requests *requests, struct pending *pending, struct stamp record, file_id file,
		      session_id session);
/* Wake as many of the calls that wait for a slot as there are free ones. */
void requests_offer_slots(struct requests *requests);
/* As requests_start(), within a run, for a change with LOCK_RENEW. -EAGAIN: not now. -ENOLCK: never. */
void requests_renew(struct requests *requests, const struct change *change, struct call *call);
void requests_link_down(struct requests *requests, peer_id other);
/* A recovery has undone all streams but the first `kept`. What was sent to them is asked anew. */
void requests_forget_streams(struct requests *requests, uint32_t kept);
/* Have a file handed over to a stream. Asking again while that is under way is harmless. */
void requests_move(struct requests *requests, file_id file, stream_id stream);

void requests_start(struct requests *requests, const struct change *change, struct call *call);

#endif
