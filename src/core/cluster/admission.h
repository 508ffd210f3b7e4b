/* The decisions about other members that users ask for: inviting, admitting and removing. */
#ifndef COPSE_CORE_CLUSTER_ADMISSION_H
#define COPSE_CORE_CLUSTER_ADMISSION_H

#include "copse/core/model/view.h"

struct peer;

/* When an invitation runs out, by this peer's clock. */
struct invitation_expiry {
	uint8_t digest[DIGEST_SIZE];
	usec due;
};

void admission_follow_view(struct peer *peer, bool starting);
void admission_tick(struct peer *peer);

#endif
