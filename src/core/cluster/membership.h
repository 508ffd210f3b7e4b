/* What this peer asks of the council for itself: a session, and that the view shows its addresses. */
#ifndef COPSE_CORE_CLUSTER_MEMBERSHIP_H
#define COPSE_CORE_CLUSTER_MEMBERSHIP_H

#include "core/cluster/council.h"
#include "core/cluster/leases.h"

struct membership {
	struct env *env;
	struct replica *replica;
	struct session *session;
	struct contacts *contacts;
	struct leases *leases;
	struct council *council;

	char addresses[ADDRESSES_MAX + 1];
	struct retry start_retry, addresses_retry;
};

void membership_run(struct membership *membership);

void membership_set_addresses(struct membership *membership, const char *addresses);

#endif
