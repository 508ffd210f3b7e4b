/* Moving files to other streams after their policy has changed. */
#ifndef COPSE_CORE_WRITE_POLICY_SWEEP_H
#define COPSE_CORE_WRITE_POLICY_SWEEP_H

#include "core/write/requests.h"

/* A pass over the files listed under TAG_MISPLACED. */
struct policy_sweep {
	struct env *env;
	struct replica *replica;
	struct streams *streams;
	struct claims *claims;
	struct placement *placement;
	struct requests *requests;

	file_id from;       /* Where the pass goes on; 0 between passes. */
	uint64_t remaining; /* Files that this pass has had to leave on the list. */
	uint64_t last_remaining;
	usec changed_at; /* When a pass last left another number of them than the one before. */
	usec due;        /* When the next pass may begin. */
			 /* How many streams this pass has asked the council for, and the last of them. */
	uint32_t asked;
	peer_id asked_home;
	struct policy asked_policy;
	struct retry retry;
};

/* Go on moving the files that are rooted here and whose policy has changed. */
void policy_sweep_run(struct policy_sweep *sweep);

#endif
