/* This peer's own session, and whether its store can be trusted. A session lasts from when the council lets
 * the peer start until it stops or is found down. */
#ifndef COPSE_CORE_CLUSTER_SESSION_H
#define COPSE_CORE_CLUSTER_SESSION_H

#include "core/replica/replica_state.h"
#include "core/runtime/env.h"

/* What a store knows of itself. Each start draws a new lineage and has the council record it, so the
 * council knows a lineage that an older copy of the store does not. */
struct store_identity {
	peer_id self;
	uint64_t store_nonce, former_store_nonce;
	bool copied; /* It may have forgotten what it acknowledged, and how it voted. */
};

struct session {
	struct env *env;
	struct replica *replica;

	/* This peer must not vote any more, and must forget the council's log. */
	void (*lost_vote)(struct session *session);

	struct store_identity identity;
	uint64_t sync_ticket; /* Of the sync that stores the identity. */
	uint64_t nonce;       /* Tells this process's sessions from those of another on the same store. */
	session_id id;        /* 0 between two sessions. */
	session_id last_id;
	session_id ended_id;        /* The last one that this peer has given up. */
	session_id last_locking_id; /* The last one to ask for a lock. */
	uint64_t files_made;        /* In `last_id`. */
	uint32_t generation;        /* Of the view that was last followed. */
	/* One more than the view's generation when a member said that this peer is removed, or 0. A removed
	 * peer gets no more views. Only a recovery that includes it can bring it a later generation. */
	uint64_t removed_in;
	bool superseded; /* Another daemon has started from a copy of this store. */
	bool leaving;
	bool requested; /* It has asked for a session, and has not got it yet. */
	usec votes_from;
};

void store_identity_save(const struct cells *cells, const struct store_identity *identity);
bool store_identity_load(const struct cells *cells, struct store_identity *identity);
void session_open(struct session *session, const struct store_identity *identity, bool copied);
void session_follow_view(struct session *session);
/* By its own view, or by the word of a member. */
bool session_removed(const struct session *session);
/* Whether this peer may vote and grant leases. */
bool session_may_vote(const struct session *session);
/* Trust the store again, as it is. */
void session_trust_store(struct session *session);
/* End the session and start another. */
void session_end(struct session *session);
/* The present session is about to ask for a lock. */
void session_note_lock(struct session *session);
/* 0 if a new session is needed first. */
file_id session_new_file_id(struct session *session);
const struct member *session_member(const struct env *env);

void session_hear_removed(struct session *session, peer_id from);
/* Other members have shown that this peer's view is the newest, so a sole voter need not wait for them. */
void session_confirm_view(struct session *session);
void session_note_requested(struct session *session);
void session_begin_leaving(struct session *session);

#endif
