/* The few neighbours of a sharing edge, over which walks and the census run.
 *
 * An edge chooses two at random, which keep the overlay in one piece, and the three nearest that it has
 * found. It is a neighbour of those that choose it too. To find nearer ones it tries its neighbours'
 * neighbours, ever more seldom while that brings nothing. */
#ifndef CORE_FLEET_OVERLAY_H
#define CORE_FLEET_OVERLAY_H

#include "core/fleet/fleet_message.h"

#define OVERLAY_NEIGHBOURS_MAX 16
#define OVERLAY_CANDIDATES_MAX 32

struct overlay_neighbour {
	peer_id peer;
	enum { CHOSEN_NOT, CHOSEN_AT_RANDOM, CHOSEN_AS_NEAR } chosen;
	bool chose; /* It has chosen this peer. */
};

struct overlay {
	struct env *env;
	struct contacts *contacts;
	const struct fleet_sender *sender;

	uint32_t count, candidate_count;
	struct overlay_neighbour neighbours[OVERLAY_NEIGHBOURS_MAX];
	peer_id candidates[OVERLAY_CANDIDATES_MAX]; /* The last is tried first. */
	usec trial_due, trial_interval;
};

/* An edge to try, if that is needed. Those that come later are tried sooner. */
void overlay_offer(struct overlay *overlay, peer_id edge);
void overlay_tick(struct overlay *overlay);
/* False if the body is malformed. */
bool overlay_receive(struct overlay *overlay, peer_id from, enum fleet_kind kind, struct wire *body);
void overlay_forget(struct overlay *overlay, peer_id other);
/* A random neighbour, which is `except` only if there is no other; or 0. With `near`, near ones are
 * likelier. */
peer_id overlay_pick(const struct overlay *overlay, peer_id except, bool near);
void overlay_keep_cards(const struct overlay *overlay);

#endif
