/* A Chord ring that maps an id to its root and shadows, as Nakashima and Fujita use it.
 *
 * An entry is kept by the first peer at or after its id's point, with a copy on the next. Both are handed on
 * as peers come and go. Entries are hints: they can be stale, or be lost with both keepers or for lack of
 * room, so a root should put its own again now and then.
 *
 * Time is counted in calls of ring_stabilize(). The ids in a message come from other peers, so `send` must
 * bear any id. No callback may call back in here, except that `answered` may start a lookup. Fill in all up
 * to the callbacks and zero the rest; that is a ring of one. */
#ifndef COPSE_CORE_FLEET_RING_H
#define COPSE_CORE_FLEET_RING_H

#include "copse/core/model/view.h"

#define RING_SUCCESSORS 16 /* If half of the peers fail at once, one in 65,536 loses them all. */
#define RING_FINGERS 64
#define RING_BATCH 16 /* Entries in a message. */
#define RING_HOPS_MAX 128
#define RING_LOOKUPS_MAX 256 /* Of one peer at once. */

struct ring_entry {
	uint64_t id;
	uint32_t epoch;
	peer_id root; /* 0 says that the thing is gone. */
	uint32_t shadow_count;
	peer_id shadows[SHADOWS_MAX];
};

enum ring_kind {
	RING_NOTIFY,     /* To the successor: "I may be your predecessor, and `peer` is mine." */
	RING_NEIGHBOURS, /* Its answer: its predecessor in `peer`, and its successors. */
	RING_LEAVE,      /* To both neighbours, with the same. */
	RING_FIND,       /* Routed: who is the first at or after the point `id`? */
	RING_FIND_REPLY, /* That is `peer`. */
	RING_GET,        /* Routed. */
	RING_GET_REPLY,  /* With the entry, if there is one. */
	RING_PUT,        /* Routed, with one entry. */
	RING_HAND,       /* Entries for a neighbour to keep, and the sender's predecessor. */
	RING_KINDS
};

struct ring_message {
	uint32_t kind; /* enum ring_kind */
	peer_id peer;  /* If it is routed, who asks. */
	uint64_t id;
	uint32_t hops;
	bool last; /* The sender takes the receiver for the keeper. */
	uint32_t successor_count, entry_count;
	peer_id successors[RING_SUCCESSORS];
	struct ring_entry entries[RING_BATCH];
};

struct ring_lookup {
	uint64_t id;
	uint32_t rounds;
};

struct ring {
	peer_id self;
	uint32_t entries_most; /* Beyond it, those go that have been unchanged for longest. */

	/* False if that peer is known to be out of reach; the ring then forgets it and takes another way. */
	bool (*send)(struct ring *ring, peer_id to, const struct ring_message *message);
	/* Once for each lookup, perhaps from within ring_get(). NULL if there is no entry, or no answer. */
	void (*answered)(struct ring *ring, uint64_t id, const struct ring_entry *entry);

	peer_id predecessor, second_predecessor; /* Or 0. */
	uint32_t successor_count;
	peer_id successors[RING_SUCCESSORS]; /* Nearest first. */
	peer_id fingers[RING_FINGERS];       /* The first at or after this peer's point plus 2^n, or 0. */
	bool confirmed;                      /* The successor takes this peer for its predecessor. */
	uint32_t predecessor_silence, successor_silence, next_finger;
	uint32_t lookup_count;
	struct ring_lookup *lookups;
	struct kept_entry *entries, *unreviewed;
};

uint64_t ring_point_of_peer(peer_id peer);
uint64_t ring_point_of_id(uint64_t id);

/* Enter the ring that `member` is in. Chord does not notice that a partition has left two rings, so call
 * this again now and then with any live member; that joins them, and otherwise changes nothing. */
void ring_join(struct ring *ring, peer_id member);
/* Tell the neighbours, and hand the successor what it lacks. Only ring_close() may follow. */
void ring_leave(struct ring *ring);
void ring_close(struct ring *ring);
/* The owner knows that a peer is gone. Without this, a neighbour's silence tells in a few rounds. */
void ring_forget(struct ring *ring, peer_id other);

/* One round: check the successor, mend one finger, hand on some entries and repeat overdue lookups. Call it
 * at a steady pace, slower than a lookup takes. */
void ring_stabilize(struct ring *ring);
void ring_receive(struct ring *ring, peer_id from, const struct ring_message *message);

/* It replaces an entry of the same or an older epoch. It is not acknowledged. */
void ring_put(struct ring *ring, const struct ring_entry *entry);
/* -EALREADY if that id is being looked up, and -EBUSY if too many are; then no lookup has started. */
int ring_get(struct ring *ring, uint64_t id);
/* What this peer keeps itself. */
const struct ring_entry *ring_kept(const struct ring *ring, uint64_t id);

void wire_ring_message(struct wire *wire, struct ring_message *message);

#endif
