/* The commands that the council decides on, and their effect on the view. Applying one is a pure function of
 * the view, and applying it again changes nothing, so a proposer repeats it until the view shows it. */
#ifndef COPSE_CORE_MODEL_COMMAND_H
#define COPSE_CORE_MODEL_COMMAND_H

#include "copse/core/model/view.h"

/* A file id is a member's session and a count within it, and stays below 2^63. An edge's session gets a part
 * of the ids of one such. */
#define MEMBER_SESSION_MAX ((1U << 27) - 1)
#define MEMBER_SESSION_FILES ((uint64_t)1 << 36)
#define EDGE_SESSION_FILES ((uint64_t)1 << 24)

#define COMMAND_EDGES_MAX 128

/* The numbers are on the wire and on the disk. Each kind names the fields of struct command that it uses. */
enum command_kind {
	COMMAND_START_SESSION, /* `peer` starts a session after `session`. */
	COMMAND_MEMBER_STATE,  /* `peer`, in `session`, is leaving, has left or is down. */
	COMMAND_VOTER,         /* Whether `peer` is a voter. */
	/* `peer`, whose store was stale in `session`, is out of the council and may enter it anew. */
	COMMAND_TRUST_STORE,
	COMMAND_ADD_STREAM, /* Add a stream with `peer` as its home and `policy`. */
	COMMAND_SHADOWS,    /* Set `shadows` and `learners` of `stream`, if it is still at `revision`. */
	COMMAND_HANDOVER,   /* Make the keeper `peer` the root of `stream`, if that is still at `revision`. */
	COMMAND_INVITE,     /* Add `invitation`. */
	COMMAND_EXPIRE,     /* `invitation` has expired. */
	COMMAND_ADMIT,      /* Add a peer with `profile`, on `invitation`. */
	COMMAND_RETIRE,     /* `peer` is to be removed. */
	COMMAND_REMOVE,     /* The retiring `peer` is out of the council, so remove it. */
	/* From level 2 on. */
	COMMAND_LEVEL,      /* Raise the volume to `level` if the view is still at `index`; see level.h. */
	COMMAND_ADDRESSES,  /* `peer`, in `session`, has the addresses of `profile`. */
	COMMAND_CONDITION,  /* `peer`, in `session`, is in `condition`. */
	COMMAND_DRAIN,      /* Whether `peer` is `draining`. */
	COMMAND_MIN_COPIES, /* The volume's `min_copies`, or 0 for its founder's. */
	/* Add the stream with `peer` as its home, `policy` and `group`, or start it again if it is retired.
	 * It begins with `learners`. */
	COMMAND_OPEN_STREAM,
	/* The next two apply if `stream` is still at `revision`. */
	COMMAND_RETIRE_STREAM, /* It has no files, and ends with the position `index`. */
	COMMAND_REPLACE_ROOT,  /* It has no files and no keeper that is up, so `peer` is to be its root. */
	/* The next three leave alone what has changed since the view `index`. */
	/* `edges` are up below the member `peer`, and `shares` is so of them; or they are down, if that
	 * member had them; or, with the `state` of removed, they are forgotten if they are ephemeral and not
	 * up. */
	COMMAND_EDGE_STATES,
	COMMAND_EDGE_LEAVES,        /* The edge `peer` stops, which ends its session of `session_nonce`. */
	COMMAND_RENEW_CERTIFICATES, /* Those that are fresh must be renewed, and the others lapse. */
	COMMAND_KINDS,
};

/* NOLINTNEXTLINE(clang-analyzer-optin.performance.Padding): the fields are grouped by meaning. */
struct command {
	uint32_t kind; /* enum command_kind */
	peer_id peer;
	session_id session;
	uint32_t state;     /* enum member_state */
	uint32_t condition; /* enum condition */
	bool voter, stale_store, draining, shares;
	uint32_t min_copies, group;
	uint64_t session_nonce, store_nonce;
	uint32_t level;
	uint64_t index;
	stream_id stream;
	uint32_t revision;
	uint32_t shadow_count, learner_count;
	peer_id shadows[SHADOWS_MAX], learners[SHADOWS_MAX];
	struct policy policy;
	struct profile profile; /* Only COMMAND_ADMIT uses more than the addresses. */
	struct invitation invitation;
	uint32_t edge_count;
	peer_id edges[COMMAND_EDGES_MAX];
};

void wire_command(struct wire *wire, struct command *command);

/* Returns 1 if the command changed the view, 0 if it had no effect, or the error that peer.h lists for its
 * call. */
int command_apply(struct view *view, const struct command *command);
/* What command_apply() would return, without changing the view. */
int command_try(const struct view *view, const struct command *command);

/* The first view of a volume, at the newest level. */
struct view *view_bootstrap(const struct volume *volume, const struct profile *founder);
/* The view with which `self` goes on after `copse recover`. `survives` tells, by peer id, which members are
 * in reach; see member_removed_if_lost() for the others. NULL if no survivor can be a root. */
struct view *view_recover(const struct view *view, peer_id self, const bool *survives);

#endif
