/* This peer's own standing in the volume: its sessions, whether its store can be trusted, and leaving.
 * admission.c holds the decisions about others: invitations, admission, removal and recovery. */
#ifndef COPSE_CORE_CLUSTER_MEMBERSHIP_H
#define COPSE_CORE_CLUSTER_MEMBERSHIP_H

#include "core/cluster/admission.h"
#include "core/cluster/council.h"
#include "core/cluster/session.h"

struct peer;

struct membership {
	struct store_identity identity;
	uint64_t ticket; /* Of the identity. */
	char addresses[ADDRESSES_MAX + 1];
	uint64_t session_nonce;
	session_id session, last_session, ended;
	session_id locked_in; /* The last one to ask for a lock. */
	uint64_t files_made;  /* In `last_session`. */
	uint32_t generation;  /* Of the view that was last followed. */
	/* One more than the view's generation when a member said that this peer is removed, or 0. A removed
	 * peer gets no more views. Only a recovery that includes it can bring it a later generation. */
	uint64_t removed_in;
	bool superseded, leaving;
	bool requested; /* It has asked for a session, and has not got it yet. */
	usec votes_from;
	struct retry start_retry, new_addresses;
	uint32_t expiry_count;
	struct invitation_expiry *expiries;
	struct retry expire;
};

void membership_run(struct peer *peer);

#endif
