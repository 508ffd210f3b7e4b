/* The search for a near copy (Forsyth and Daudjee): a few walkers go from neighbour to neighbour at random,
 * and ask their origin now and then whether to go on. One that meets a copy returns the way it came, less the
 * loops, so that each peer on that way can cache it. The owner knows the neighbours and the copies.
 *
 * A walker is the only message, and holds all of its own state; only its origin remembers a search. The ids
 * in one come from other peers, so the callbacks must bear any id. They must not call back in here, except
 * that `ended` may start a search. Fill in all up to the callbacks and zero the rest. */
#ifndef COPSE_CORE_FLEET_WALK_H
#define COPSE_CORE_FLEET_WALK_H

#include "copse/core/util/wire.h"

#define WALK_HOPS_MAX 1024
#define WALK_SEARCHES_MAX 64 /* Of one peer at once. */
#define WALKERS_MAX 32

enum walker_state {
	WALKER_SEEKING,
	WALKER_CHECKING,  /* To its origin, to ask whether it is still wanted. */
	WALKER_RESUMING,  /* Back from there. */
	WALKER_RETURNING, /* With news of a copy. */
	WALKER_FAILED,    /* To its origin, with none. */
	WALKER_STATES
};

/* What one peer has of an item. */
struct glimpse {
	bool held;
	peer_id parent;    /* If it is not held: where it once came from, by the path cache, or 0. */
	uint32_t distance; /* If it is: hops to its root. */
	uint64_t version;
};

struct walker {
	uint32_t state;  /* enum walker_state */
	uint32_t search; /* Numbered by the origin. */
	uint64_t key;
	uint32_t hops, hops_most, check_every;
	peer_id holder;    /* Returning: who has the copy, */
	uint32_t distance; /* how far the walker now is from the item's root, */
	uint64_t version;  /* and what the holder said. */
	uint32_t length;
	peer_id path[WALK_HOPS_MAX + 1]; /* From the origin on. Only `length` of them are set. */
};

struct search {
	uint64_t key;
	uint32_t number, walkers; /* Those still out. */
	usec deadline;
};

struct walk {
	peer_id self;
	uint32_t walkers;     /* To a search; the paper has 16. */
	uint32_t hops_most;   /* Of each. */
	uint32_t check_every; /* Hops; 0 for never. */

	struct glimpse (*look)(struct walk *walk, uint64_t key);
	/* One at random, and `except` only if there is no other. 0 if there is none. */
	peer_id (*neighbour)(struct walk *walk, peer_id except);
	void (*send)(struct walk *walk, peer_id to, const struct walker *walker);
	/* A returning walker is here, on its way from `parent` to `child`. At the holder `parent` is 0, and
	 * at the origin `child` is. Every walker that finds a copy returns, also after its search has ended.
	 */
	void (*passed)(struct walk *walk, const struct walker *walker, peer_id parent, peer_id child);
	/* Once for each search, with the first walker to return, or NULL if none found a copy in time. */
	void (*ended)(struct walk *walk, uint64_t key, const struct walker *walker);

	uint32_t searches_started, search_count;
	struct search searches[WALK_SEARCHES_MAX];
};

/* Look for what this peer lacks. -EALREADY if it is doing so, -EBUSY if it has too many searches, and
 * -ENETUNREACH if it has no neighbour; then no search has started. */
int walk_start(struct walk *walk, uint64_t key, usec deadline);
/* Ends the searches whose deadline has come, as walkers can be lost. */
void walk_tick(struct walk *walk, usec now);
/* Changes the walker in place, and sends it on at most once. */
void walk_receive(struct walk *walk, peer_id from, struct walker *walker);

void wire_walker(struct wire *wire, struct walker *walker);

#endif
