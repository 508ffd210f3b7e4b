/* The state of a stream's root in one epoch, and whether it may write. */
#ifndef COPSE_CORE_STREAM_ROOT_H
#define COPSE_CORE_STREAM_ROOT_H

#include "core/cluster/council.h"

struct stream;
struct streams;

struct stable_waiter {
	peer_id peer;
	position at;
};

/* The state of a root in its epoch. */
struct root_state {
	usec chosen_at, active_since;
	position takeover_applied; /* While taking over, what it had applied at `gathered_at`. */
	usec takeover_progressed_at;
	struct view_version chosen_in; /* In which it was chosen. */
	struct vector declared_needs;  /* What its records have named as needed so far. */
	struct vector on_keepers;      /* What a stable record has. */
	struct vector mark_covers;     /* What the one at `mark` has, which is not yet known to be stable. */
	position mark;
	position stable_wanted; /* To become stable. */
	usec unstable_since;
	bool active; /* It has written the epoch's first record. */
	uint32_t waiter_count;
	struct stable_waiter *waiters;
	/* Since the charter's last revision: */
	uint32_t revision;
	usec kept_up_at[SHADOWS_MAX]; /* When each shadow was last keeping up. */
	struct command proposal;      /* Its shadows are those that the council may yet enter. */
	bool proposing;
	peer_id successor;      /* While there is one, it writes nothing. */
	bool handover_proposed; /* It has asked the council to hand over. */
	struct retry retry;
	usec handover_since, handover_due;
	struct vector recent_positions; /* What it had applied a moment ago. */
	usec recent_positions_due;
	peer_id demoted; /* A shadow that has stepped down. */
	peer_id moving_up;
	usec move_up_due;
	position published_head;
	position confirm_mark; /* See confirmation_answer(). */
	struct vector confirm_mark_covers;
};

void root_follow_view(struct stream *stream);
void root_resign(struct stream *stream);
bool root_active(const struct stream *stream);
/* Whether no other peer can be its root now. */
bool root_unchallenged(const struct stream *stream);
/* Whether this peer has a lease, and is handing no stream over. */
bool roots_all_unchallenged(const struct streams *streams);
bool root_in_reach(const struct streams *streams, const struct stream_config *config);
/* Whether this peer may accept a write in the stream now. */
bool root_may_write(const struct stream *stream);
bool root_epoch_full(const struct stream *stream);
bool root_leaving(const struct env *env);

#endif
