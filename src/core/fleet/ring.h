/* A Chord ring that maps a file to the top of its tree, as Nakashima and Fujita use it. It also carries
 * messages to the peer that is responsible for a point.
 *
 * The first peer at or after an id's point is responsible for its entry, and the next peer has a copy. Both
 * are transferred as peers come and go. Entries are hints: they can be stale, or be lost with both peers or
 * for lack of room, so the owner must do without one.
 *
 * Time is counted in calls of ring_stabilize(). The ids in a message come from other peers, so `send` must
 * accept any id. No callback may call into this module, but for `delivered`.
 *
 * To start, fill in struct ring up to and including the callbacks, and zero the rest. That is a ring of
 * one. */
#ifndef COPSE_CORE_FLEET_RING_H
#define COPSE_CORE_FLEET_RING_H

#include "copse/core/model/view.h"

#define RING_SUCCESSORS 16 /* If half of the peers fail at once, one in 65,536 loses them all. */
#define RING_FINGERS 64
#define RING_BATCH 16 /* Entries in a message. */
#define RING_PAYLOAD_MAX 4096
#define RING_HOPS_MAX 128

struct ring_entry {
	uint64_t id;
	uint32_t epoch;
	peer_id root; /* 0 if the object is gone. */
};

enum ring_kind {
	RING_NOTIFY,     /* To the successor: "I may be your predecessor, and `peer` is mine." */
	RING_NEIGHBOURS, /* The answer: the sender's predecessor in `peer`, and its successors. */
	RING_LEAVE,      /* To both neighbours, with the same fields. */
	RING_FIND,       /* Routed: who is the first at or after the point `id`? */
	RING_FIND_REPLY, /* The answer is `peer`. */
	RING_PUT,        /* Routed, with one entry. */
	RING_TRANSFER,   /* Entries for a neighbour to keep, and the sender's predecessor. */
	RING_DELIVER,    /* Routed to the point `id`, with a payload. */
	RING_SAMPLE,     /* Routed to the point `id`: asks for the peers from there on. */
	RING_SAMPLED,    /* The answer: `peer` and its successors. */
	RING_KINDS
};

struct ring_message {
	uint32_t kind; /* enum ring_kind */
	peer_id peer;  /* In a routed message, the peer that asks. */
	uint64_t id;
	uint32_t hops;
	bool last; /* The sender believes that the receiver is responsible. */
	uint32_t successor_count, entry_count;
	peer_id successors[RING_SUCCESSORS];
	struct ring_entry entries[RING_BATCH];
	struct slice payload;
};

struct ring {
	peer_id self;
	/* Beyond this, the entries that have been unchanged for longest are dropped. */
	uint32_t entries_most;

	/* Fixing a finger opens several links. While no finger changes, it is done only in every so many
	 * rounds, unless this is 0. */
	uint32_t calm_finger_rounds;
	/* False if that peer is known to be out of reach; the ring then forgets it and takes another way. */
	bool (*send)(struct ring *ring, peer_id to, const struct ring_message *message);
	/* A payload has reached this peer, perhaps from within ring_deliver(). This may call into the
	 * module. */
	void (*delivered)(struct ring *ring, struct slice payload);
	/* The answer to ring_sample(). */
	void (*sampled)(struct ring *ring, const peer_id *peers, uint32_t count);

	peer_id predecessor, second_predecessor; /* Or 0. */
	uint32_t successor_count;
	peer_id successors[RING_SUCCESSORS]; /* Nearest first. */
	peer_id fingers[RING_FINGERS];       /* The first at or after this peer's point plus 2^n, or 0. */
	bool confirmed;                      /* The successor takes this peer for its predecessor. */
	uint32_t predecessor_silence, successor_silence, next_finger;
	uint32_t calm_rounds; /* Since a finger last changed. */
	/* All stored entries, and the first that may still have to be sent to a neighbour. */
	struct stored_entry *entries, *unreviewed;
};

uint64_t ring_point_of_peer(peer_id peer);
uint64_t ring_point_of_id(uint64_t id);

/* Join the ring that `member` is in. Chord does not notice that a partition has left two rings, so call this
 * again now and then with any live member. That merges them, and otherwise changes nothing. */
void ring_join(struct ring *ring, peer_id member);
/* Tell the neighbours, and send the successor the entries that it lacks. Only ring_close() may follow. */
void ring_leave(struct ring *ring);
void ring_close(struct ring *ring);
/* Call when a peer is known to be gone. Otherwise the ring notices a silent neighbour after a few rounds. */
void ring_forget(struct ring *ring, peer_id other);

/* Do one round: check the successor, fix one finger, and transfer some entries. Call
 * it at a steady interval, longer than a message takes round the ring. */
void ring_stabilize(struct ring *ring);
void ring_receive(struct ring *ring, peer_id from, const struct ring_message *message);

/* Store an entry, in the place of one of the same or an older epoch. This is not acknowledged. */
void ring_put(struct ring *ring, const struct ring_entry *entry);
/* Send a payload to the first peer at or after a point. This is not acknowledged. */
void ring_deliver(struct ring *ring, uint64_t point, struct slice payload);
/* Ask for the peers from a point on. With a random point, each peer is about as likely as any other to be
 * among them. */
void ring_sample(struct ring *ring, uint64_t point);
/* Call `visit` for each peer that this one knows. */
void ring_each_peer(struct ring *ring, void (*visit)(struct ring *ring, peer_id peer));
/* The entry that this peer itself stores, or NULL. */
const struct ring_entry *ring_stored(const struct ring *ring, uint64_t id);

void wire_ring_message(struct wire *wire, struct ring_message *message);

#endif
