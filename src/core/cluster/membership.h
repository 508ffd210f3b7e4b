/* This peer's own standing in the volume: its sessions, whether its store can be trusted, and leaving.
 * admission.c holds the decisions about others: invitations, admission, removal and recovery. */
#ifndef COPSE_CORE_CLUSTER_MEMBERSHIP_H
#define COPSE_CORE_CLUSTER_MEMBERSHIP_H

#include "copse/core/peer/peer.h"
#include "core/cluster/council.h"

/* What a store knows of itself. Each start draws a new lineage and has the council record it, so the
 * council knows a lineage that an older copy of the store does not. */
struct store_identity {
	peer_id self;
	uint64_t store_nonce, former_store_nonce;
	bool copied; /* It may have forgotten what it acknowledged, and how it voted. */
};

/* When an invitation runs out, by this peer's clock. */
struct invitation_expiry {
	uint8_t digest[DIGEST_SIZE];
	usec due;
};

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

void store_identity_save(const struct cells *cells, const struct store_identity *identity);
bool store_identity_load(const struct cells *cells, struct store_identity *identity);

void membership_start(struct peer *peer, const struct store_identity *identity,
		      const struct peer_options *options);
void membership_follow_view(struct peer *peer);
void membership_run(struct peer *peer);
/* By its own view, or by the word of a member. */
bool session_removed(const struct peer *peer);
/* Whether this peer may vote and grant leases. */
bool session_may_vote(const struct peer *peer);
/* Trust the store again, as it is. */
void session_trust_store(struct peer *peer);
/* End the session and start another. */
void session_end(struct peer *peer);
/* The present session is about to ask for a lock. */
void session_note_lock(struct peer *peer);
/* 0 if a new session is needed first. */
file_id session_new_file_id(struct peer *peer);

void admission_follow_view(struct peer *peer, bool starting);
void admission_tick(struct peer *peer);

#endif
