/* Decrees are what the council decides on. Enacting one is a pure function of the view, and enacting
 * it again changes nothing, so a proposer repeats it until the view shows it. */
#ifndef COPSE_CORE_MODEL_COMMAND_H
#define COPSE_CORE_MODEL_COMMAND_H

#include "copse/core/model/view.h"

#define SESSION_BITS 27 /* A file id is a session and a count within it, and stays below 2^63. */

enum command_kind {
	COMMAND_START_SESSION, /* `peer` starts a session after `session`. */
	COMMAND_MEMBER_STATE,  /* `peer`, in `session`, is leaving, has left or is down. */
	COMMAND_VOTER,         /* Whether `peer` is a voter. */
	COMMAND_TRUST_STORE, /* `peer`, amnesic in `session`, is out of the council and may enter it anew. */
	COMMAND_ADD_STREAM,  /* There is a stream with `peer` as its home and `policy`. */
	COMMAND_SHADOWS,     /* The shadows and recruits of `stream`, if it is still at `revision`. */
	COMMAND_HANDOVER,    /* `peer`, a keeper, is the root of `stream` in a new epoch, likewise. */
	COMMAND_INVITE,
	COMMAND_EXPIRE,
	COMMAND_ADMIT,  /* `profile` uses `invitation`. */
	COMMAND_RETIRE, /* `peer` is to be removed. */
	COMMAND_REMOVE, /* It is out of the council, so it can be. */
	/* Level 2. */
	COMMAND_LEVEL,     /* The volume has `level`, if the view is still at `index`; see level.h. */
	COMMAND_ADDRESSES, /* `peer`, in `session`, has the addresses of `profile`. */
	COMMAND_KINDS,
};

struct command {
	uint32_t kind; /* enum command_kind */
	peer_id peer;
	session_id session;
	uint32_t state; /* enum member_state */
	bool voter, stale_store;
	uint64_t session_nonce, store_nonce;
	uint32_t level;
	uint64_t index;
	stream_id stream;
	uint32_t revision;
	uint32_t shadow_count, learner_count;
	peer_id shadows[SHADOWS_MAX], learners[SHADOWS_MAX];
	struct policy policy;
	struct profile profile; /* Of a hello, only the addresses. */
	struct invitation invitation;
};

void wire_command(struct wire *wire, struct command *command);

/* 1 if it changed the view, 0 if it had no effect, or the error that peer.h gives for it. */
int command_apply(struct view *view, const struct command *command);
/* What command_apply() would return. */
int command_try(const struct view *view, const struct command *command);

/* The first view of a volume, at the newest level. */
struct view *view_found(const struct volume *volume, const struct profile *founder);
/* The view with which `self` goes on, with the members that `survives` marks, by id, and those
 * that are not removed if lost.
 * NULL if none of them can be a root. */
struct view *view_recover(const struct view *view, peer_id self, const bool *survives);

#endif
