/* This peer's own session, and whether its store can be trusted. A session lasts from when the council lets
 * the peer start until the peer stops or is marked down. */
#ifndef COPSE_CORE_CLUSTER_SESSION_H
#define COPSE_CORE_CLUSTER_SESSION_H

#include "core/replica/replica_state.h"
#include "core/runtime/env.h"

/* What a store knows of itself. Each start draws a new nonce and has the council record it. An older copy of
 * the store does not know the nonce in the view, which shows that it is stale. */
struct store_identity {
	peer_id self;
	uint64_t store_nonce;
	uint64_t former_store_nonce; /* The view has this one until it records the new one. */
	bool copied; /* The store is stale: it may have forgotten what it acknowledged, and how it voted. */
};

struct session {
	struct env *env;
	struct replica *replica;

	/* Called when this peer must stop voting, and must erase its Raft log. */
	void (*lost_vote)(struct session *session);

	struct store_identity identity;
	uint64_t sync_ticket; /* Of the sync that stores the identity. */
	uint64_t nonce;       /* Tells this process's sessions from those of another on the same store. */
	session_id id;        /* The present session; 0 between two. */
	session_id last_id;   /* The latest session of this process, even if it has ended. */
	session_id ended_id;  /* The latest that this peer has given up with session_end(). */
	session_id last_locking_id;   /* The latest that has asked for a lock. */
	file_id next_file, files_end; /* The ids that are left to the session `last_id`. */
	usec needed_until;            /* See session_need(). */
	uint32_t generation;          /* Of the view that was last put in force. */
	/* One more than the view's generation when a member said that this peer is removed, or 0. A removed
	 * peer gets no more views. Only a recovery that includes it can bring it a later generation. */
	uint64_t removed_in;
	bool superseded; /* Another daemon has started from a copy of this store. */
	bool leaving;    /* This peer is stopping cleanly. */
	bool requested;  /* This peer has asked for a session, and has not got it yet. */
	usec votes_from; /* A sole voter does not vote before then; see session_confirm_view(). */
};

void store_identity_save(const struct cells *cells, const struct store_identity *identity);
/* False if it is missing or malformed. */
bool store_identity_load(const struct cells *cells, struct store_identity *identity);

/* The stored `removed_in` of struct session. */
uint64_t session_load_removed_in(const struct cells *cells);

/* Call at a start. `copied` says that the store is known to be a copy. */
void session_open(struct session *session, const struct store_identity *identity, bool copied);
/* Take this peer's session from a new view, and notice if the store is stale or superseded. */
void session_on_view(struct session *session);
/* Give up the present session. membership_run() then asks for another. */
void session_end(struct session *session);
void session_begin_leaving(struct session *session);
/* See peer_hear_removed(). */
void session_hear_removed(struct session *session, peer_id from);
/* This peer makes changes or holds locks. For the next seconds it must have a lease, and an edge a
 * session. */
void session_need(struct session *session);
bool session_needed(const struct session *session);
/* The present session is about to ask for a lock. */
void session_note_lock(struct session *session);
/* An id that no other file has had, or 0 if a new session is needed first. */
file_id session_new_file_id(struct session *session);

/* This peer's entry in the view. */
const struct member *session_member(const struct env *env);
/* Whether this peer is removed, by its own view or because a member has said so. */
bool session_removed(const struct session *session);
/* Whether this peer may vote and grant leases. */
bool session_may_vote(const struct session *session);

/* The rest is for this folder alone. */

/* Stop treating the store as stale, whatever it may have forgotten. */
void session_trust_store(struct session *session);
/* Other members have shown that this peer's view is the newest, so a sole voter need not wait for them. */
void session_confirm_view(struct session *session);
/* This peer is about to ask the council for a session. */
void session_note_requested(struct session *session);

#endif
