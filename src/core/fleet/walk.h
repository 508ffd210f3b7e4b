/* The search for a near copy by random walks (Forsyth and Daudjee).
 *
 * A few walkers go from neighbour to neighbour at random, and ask their origin now and then whether to go on.
 * One that finds a copy returns the way it came, less the loops, so that each peer on that way can cache it.
 * Checks go along that way too, so a walker needs no link but those that it has used. The module's owner
 * knows the neighbours and the copies.
 *
 * A walker is the only message, and carries all of its own state; only its origin remembers a search. The ids
 * in a walker come from other peers, so the callbacks must accept any id. They must not call into this
 * module, except that `ended` may start a search.
 *
 * To start, fill in struct walk up to and including the callbacks, and zero the rest. */
#ifndef COPSE_CORE_FLEET_WALK_H
#define COPSE_CORE_FLEET_WALK_H

#include "copse/core/util/wire.h"

#define WALK_HOPS_MAX 1024
#define WALK_SEARCHES_MAX 64 /* Searches that one peer has under way. */
#define WALKERS_MAX 32

enum walker_state {
	WALKER_SEEKING,
	WALKER_CHECKING,  /* On its way to its origin, to ask whether it is still wanted. */
	WALKER_RESUMING,  /* On its way back from that check. */
	WALKER_RETURNING, /* It has found a copy. */
	WALKER_FAILED,    /* On its way to its origin, having found none. */
	WALKER_STATES
};

/* What one peer has of an item. */
struct local_copy {
	bool held;
	peer_id parent;    /* If not held: the peer that it once came from, by the path cache, or 0. */
	uint32_t distance; /* If held: the hops to its root. */
	uint64_t version;
};

struct walker {
	uint32_t state;  /* enum walker_state */
	uint32_t search; /* Numbered by the origin. */
	uint64_t key;
	uint32_t hops, hops_most, check_every;
	peer_id holder;    /* When returning: the peer that has the copy. */
	uint32_t distance; /* When returning: how far the walker now is from the item's root. */
	uint64_t version;  /* When returning: the version of the copy. */
	uint32_t length;
	peer_id path[WALK_HOPS_MAX + 1]; /* From the origin on. Only `length` of them are set. */
};

struct search {
	uint64_t key;
	uint32_t number, walkers; /* `walkers` counts those that are still out. */
	usec deadline;
};

struct walk {
	peer_id self;
	uint32_t walkers;     /* For each search; the paper has 16. */
	uint32_t hops_most;   /* For each walker. */
	uint32_t check_every; /* Hops between two checks with the origin; 0 for never. */

	struct local_copy (*look)(struct walk *walk, uint64_t key);
	/* A random neighbour, which is `except` only if there is no other. 0 if there is none. */
	peer_id (*neighbour)(struct walk *walk, peer_id except);
	void (*send)(struct walk *walk, peer_id to, const struct walker *walker);
	/* A returning walker is here, on its way from `parent` to `child`. At the holder `parent` is 0, and
	 * at the origin `child` is 0. Every walker that finds a copy returns, even after its search has
	 * ended. */
	void (*passed)(struct walk *walk, const struct walker *walker, peer_id parent, peer_id child);
	/* Called once for each search, with the first walker to return, or with NULL if none found a copy in
	 * time. */
	void (*ended)(struct walk *walk, uint64_t key, const struct walker *walker);

	uint32_t searches_started, search_count;
	struct search searches[WALK_SEARCHES_MAX];
};

/* Start a search for an item that this peer lacks. -EALREADY: one for it is under way. -EBUSY: too many are.
 * -ENETUNREACH: this peer has no neighbour. After an error none has started. */
int walk_start(struct walk *walk, uint64_t key, usec deadline);
/* End the searches whose deadline has come, as walkers can be lost. */
void walk_tick(struct walk *walk, usec now);
/* Handle a walker. This changes it in place, and sends it on at most once. */
void walk_receive(struct walk *walk, peer_id from, struct walker *walker);

void wire_walker(struct wire *wire, struct walker *walker);

#endif
