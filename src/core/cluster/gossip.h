/* Push/pull gossip (Choi et al.). Each peer publishes a few small items, and all come to know their latest
 * values with no tree. The owner chooses the neighbours and carries the bytes; this knows nothing of a peer.
 *
 * An origin numbers its updates with a counter. A push says "these are all of its updates after `since`", so
 * a receiver that has less sees the gap and pulls. The history table keeps only the latest value of each
 * item, so one push can stand for many updates. */
#ifndef COPSE_CORE_CLUSTER_GOSSIP_H
#define COPSE_CORE_CLUSTER_GOSSIP_H

#include "core/model/position.h"

#define GOSSIP_VALUE_MAX (2 * KIB)
#define GOSSIP_SENDERS_MAX 8 /* A sender list keeps the last few. */

/* A row of the history table. */
struct gossip_item {
	uint32_t key;
	uint64_t counter;
	struct buffer *value;
};

/* What is known of one peer's updates. */
struct gossip_origin {
	uint64_t counter; /* Its entry in the update vector: all up to this one are known. */
	usec published;   /* That one was published no earlier, by this peer's clock. */
	uint32_t sender_count, rumour_count;
	peer_id senders[GOSSIP_SENDERS_MAX]; /* Those who passed it on. */
	struct gossip_item *items;
};

/* What is known of one peer that this one talks to. */
struct gossip_partner {
	bool neighbour;    /* It is told of all origins; any other, only of this peer's own updates. */
	bool pull_all;     /* An entire pull is to be sent. */
	struct vector has; /* By origin, as far as this peer can tell. */
	uint32_t gap_count;
	peer_id *gaps; /* Origins to pull from it. */
};

struct gossip {
	peer_id self;
	uint32_t count, neighbour_count;
	struct gossip_origin *origins; /* Peer n is at n - 1, in both. */
	struct gossip_partner *listeners;
	size_t bytes; /* In the history table. */
	void (*learned)(struct gossip *gossip, peer_id origin);
};

/* Make room for the peers from 1 to `count`. */
void gossip_grow(struct gossip *gossip, uint32_t count);
void gossip_close(struct gossip *gossip); /* It can grow again afterwards. */

/* `era` must rise whenever this peer may have forgotten its counter, and voids its earlier items. */
void gossip_publish(struct gossip *gossip, uint32_t era, uint32_t key, struct slice value, usec now);
const struct gossip_item *gossip_find(const struct gossip *gossip, peer_id origin, uint32_t key);

/* The first neighbour after a start or after isolation gets an entire pull. */
void gossip_set_neighbour(struct gossip *gossip, peer_id other, bool neighbour);
/* The other may have forgotten what it was told. */
void gossip_forget(struct gossip *gossip, peer_id other);

/* Write all that there is to say to a peer, which may be nothing. */
void gossip_compose(struct gossip *gossip, peer_id to, usec now, struct wire *wire);
/* `composed` is a time of this peer's clock that was not after the composing. False if it is malformed. */
bool gossip_receive(struct gossip *gossip, peer_id from, struct slice bytes, usec composed);

#endif
