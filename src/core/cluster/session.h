/* This peer's own session, and whether its store can be trusted. A session lasts from when the council lets
 * the peer start until it stops or is found down. */
#ifndef COPSE_CORE_CLUSTER_SESSION_H
#define COPSE_CORE_CLUSTER_SESSION_H

#include "copse/core/peer/peer.h"
#include "core/replica/cells.h"

struct peer;

/* What a store knows of itself. Each start draws a new lineage and has the council record it, so the
 * council knows a lineage that an older copy of the store does not. */
struct store_identity {
	peer_id self;
	uint64_t store_nonce, former_store_nonce;
	bool copied; /* It may have forgotten what it acknowledged, and how it voted. */
};

void store_identity_save(const struct cells *cells, const struct store_identity *identity);
bool store_identity_load(const struct cells *cells, struct store_identity *identity);
void membership_start(struct peer *peer, const struct store_identity *identity,
		      const struct peer_options *options);
void membership_follow_view(struct peer *peer);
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
const struct member *session_member(const struct peer *peer);

#endif
