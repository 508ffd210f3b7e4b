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

	char addresses[ADDRESSES_MAX + 1]; /* Those that the view should show. */
	struct retry start_retry, addresses_retry;
};

/* Propose a session if this peer needs one, and its addresses if the view shows others. */
void membership_run(struct membership *membership);
/* See peer_set_addresses(). */
void membership_set_addresses(struct membership *membership, const char *addresses);

#endif
