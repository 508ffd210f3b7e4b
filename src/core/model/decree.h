/* Decrees are what the council decides on. Enacting one is a pure function of the view, and enacting
 * it again changes nothing, so a proposer repeats it until the view shows it. */
#ifndef COPSE_CORE_MODEL_DECREE_H
#define COPSE_CORE_MODEL_DECREE_H

#include "copse/core/model/view.h"

#define SESSION_BITS 27 /* A file id is a session and a count within it, and stays below 2^63. */

enum decree_kind {
	DECREE_HELLO,    /* `peer` starts a session after `session`. */
	DECREE_STATE,    /* `peer`, in `session`, is leaving, has left or is down. */
	DECREE_SEAT,     /* Whether `peer` is a voter. */
	DECREE_ABSOLVE,  /* `peer`, amnesic in `session`, is out of the council and may enter it anew. */
	DECREE_STREAM,   /* There is a stream with `peer` as its home and `policy`. */
	DECREE_SHADOWS,  /* The shadows and recruits of `stream`, if it is still at `revision`. */
	DECREE_HANDOVER, /* `peer`, a keeper, is the root of `stream` in a new epoch, likewise. */
	DECREE_INVITE,
	DECREE_EXPIRE,
	DECREE_ADMIT,  /* `profile` uses `invitation`. */
	DECREE_RETIRE, /* `peer` is to be removed. */
	DECREE_REMOVE, /* It is out of the council, so it can be. */
	/* Level 2. */
	DECREE_LEVEL,     /* The volume has `level`, if the view is still at `index`; see level.h. */
	DECREE_ADDRESSES, /* `peer`, in `session`, has the addresses of `profile`. */
	DECREE_KINDS,
};

struct decree {
	uint32_t kind; /* enum decree_kind */
	peer_id peer;
	session_id session;
	uint32_t state; /* enum member_state */
	bool voter, amnesic;
	uint64_t greeting, lineage;
	uint32_t level;
	uint64_t index;
	stream_id stream;
	uint32_t revision;
	uint32_t shadow_count, recruit_count;
	peer_id shadows[SHADOWS_MAX], recruits[SHADOWS_MAX];
	struct policy policy;
	struct profile profile; /* Of a hello, only the addresses. */
	struct invitation invitation;
};

void wire_decree(struct wire *wire, struct decree *decree);

/* 1 if it changed the view, 0 if it had no effect, or the error that peer.h gives for it. */
int decree_enact(struct view *view, const struct decree *decree);
/* What decree_enact() would return. */
int decree_try(const struct view *view, const struct decree *decree);

/* The first view of a volume, at the newest level. */
struct view *decree_found(const struct volume *volume, const struct profile *founder);
/* The view with which `self` goes on, with the members that `survives` marks, by id, and those
 * that are not removed if lost.
 * NULL if none of them can be a root. */
struct view *decree_recover(const struct view *view, peer_id self, const bool *survives);

#endif
