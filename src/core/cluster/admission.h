/* Inviting and admitting members, and setting the least number of copies. Each call proposes a command to the
 * council, and repeats it until the view shows it. */
#ifndef COPSE_CORE_CLUSTER_ADMISSION_H
#define COPSE_CORE_CLUSTER_ADMISSION_H

#include "core/cluster/council.h"
#include "core/runtime/calls.h"

/* When an invitation expires, by this peer's clock. */
struct invitation_expiry {
	uint8_t digest[DIGEST_SIZE];
	usec due;
};

struct admission {
	struct env *env;
	struct calls *calls;
	struct council *council;

	uint32_t expiry_count;
	struct invitation_expiry *expiries; /* One for each invitation in the view, in the same order. */
	struct retry expire_retry;
};

/* Start timing the view's new invitations. `starting` marks the first view after a start. */
void admission_on_view(struct admission *admission, bool starting);
/* Tell the council of invitations that have expired. */
void admission_tick(struct admission *admission);
void admission_close(struct admission *admission);

/* See peer_invite(), peer_admit() and peer_set_min_copies(). */
void admission_invite(struct admission *admission, const uint8_t digest[DIGEST_SIZE],
		      const struct invitation_terms *terms, struct call *call);
void admission_admit(struct admission *admission, const uint8_t digest[DIGEST_SIZE],
		     const struct profile *profile, struct call *call);
void admission_set_min_copies(struct admission *admission, uint32_t copies, struct call *call);

#endif
