/* The state of a stream's root in one epoch, and whether it may write. */
#ifndef COPSE_CORE_STREAM_ROOT_H
#define COPSE_CORE_STREAM_ROOT_H

#include "core/cluster/council.h"

struct stream;
struct streams;

/* A peer that has asked to be told when the position `at` is stable. */
struct stable_waiter {
	peer_id peer;
	position at;
};

struct shadow_list {
	uint32_t count;
	peer_id peers[SHADOWS_MAX];
};

/* What a peer keeps while it is a stream's root, for one epoch. */
struct root_state {
	usec chosen_at;                /* When this peer learned that it is the root. */
	usec active_since;             /* When it wrote the epoch's first record. */
	position takeover_applied;     /* While taking over: the position that it had last reached. */
	usec takeover_progressed_at;   /* When the takeover last made progress. */
	struct view_version chosen_in; /* The view in which it learned that it is the root. */
	struct vector declared_needs;  /* How far its records have so far needed each other stream. */

	/* For root_keepers_have(). A CHANGE_MARK record needs all that the root has applied in other
	 * streams. */
	struct vector on_keepers;  /* The positions that the last stable mark needs. */
	struct vector mark_covers; /* The positions that `mark` needs. */
	position mark;             /* A mark that is not yet known to be stable, or 0. */

	position stable_wanted; /* The records up to here are to become stable now. */
	usec unstable_since;    /* Since when unstable records have waited for `stable` to advance, or 0. */
	bool had_min_copies;    /* Some view of this epoch has had enough keepers. */
	bool active;            /* The takeover is over: it has written the epoch's first record. */
	uint32_t waiter_count;
	struct stable_waiter *waiters;

	uint32_t revision;            /* Of the stream's config. A new one resets this group of fields. */
	usec kept_up_at[SHADOWS_MAX]; /* When each shadow of the config was last keeping up. */
	struct command proposal;      /* The shadows and learners that the council may yet put in the view. */
	struct retry retry;           /* For `proposal`, or for the handover. */
	bool proposing;               /* `proposal` is set, and is being repeated. */

	peer_id successor;          /* The peer to hand over to, or 0. While set, the root writes nothing. */
	uint32_t handover_revision; /* The revision for which it was chosen. A later one resets this group. */
	bool handover_proposed; /* The council has been asked for the handover, so it cannot be called off. */
	bool retiring; /* The stream is to be retired in place of a handover. `successor` is this peer. */

	bool may_stay[SHADOWS_MAX]; /* Whether each shadow of the config could remain one at the last run. */
	struct shadow_list plan;    /* See shadow_plan.h. */
	usec plan_complete_at;      /* When that last had all the peers that it calls for. */

	uint64_t rank; /* The lowest among the changes that wait here; see write/claims.h. */
	usec rank_until;

	usec in_use_at;      /* When the stream last had a file or a new record. */
	position in_use_to;  /* Its position then. */
	usec no_room_since;  /* Since when changes have waited for room; or 0. */
	usec room_wanted_at; /* When the last of them was tried. */

	usec handover_since;            /* When `successor` was chosen. */
	usec handover_due;              /* After a failed handover, only a stop starts another before then. */
	struct vector recent_positions; /* What it had applied a moment ago, to compare a successor with. */
	usec recent_positions_due;      /* When to take those positions anew. */

	/* The child that was last asked to step down. It has done so if it is no child under that id. */
	uint64_t demoted_join_id;
	usec demoted_until;
	peer_id demoted;

	peer_id moving_up;       /* A peer that has been asked to become a child, or 0. */
	usec move_up_due;        /* No other peer is asked before then. */
	position published_head; /* The head that it last gossiped. */

	position confirm_mark;             /* The mark that confirmation_answer() waits for, or 0. */
	struct vector confirm_mark_covers; /* The positions that this mark needs. */
};

/* Create or free the root state, as the stream's config says. */
void root_on_view(struct stream *stream);
void root_tick(struct stream *stream);
/* Free the root state, if there is one. */
void root_resign(struct stream *stream);

/* Whether this peer is the stream's root, and has finished taking it over. */
bool root_active(const struct stream *stream);
/* Whether it also has a lease and is not handing over, so that no other peer can be the root now. */
bool root_unchallenged(const struct stream *stream);
/* Whether it also has room in the epoch, and so may order a change now. */
bool root_may_write(const struct stream *stream);
/* Whether the epoch has no position left for another record. */
bool root_epoch_full(const struct stream *stream);
/* Whether this peer has a lease, and is handing no stream over. */
bool roots_all_unchallenged(const struct streams *streams);
/* Whether the root that the config names is present in the view, and this peer hears it. */
bool root_in_reach(const struct streams *streams, const struct stream_config *config);
/* Whether writes have waited for room for longer than it should take to move files out of their way. */
bool root_starved(const struct stream *stream);
/* The view by which a root hands its streams over. An unwell peer uses the newest that it knows, since its
 * disk may take seconds to put that in force. The council ignores a proposal for an outdated revision. */
const struct view *root_handover_view(const struct stream *stream);
/* Whether this peer is to hand its streams over: it is leaving, unwell or being drained. */
bool root_yields(const struct stream *stream);
/* Call off the handover if the council has gone on to this revision without making it. */
void root_note_revision(struct root_state *root_state, uint32_t revision);
/* Whether the view shows this peer as leaving. */
bool root_leaving(const struct env *env);

#endif
