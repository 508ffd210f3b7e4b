/* Push/pull gossip (Choi et al.). Each peer publishes a few small items, and all peers come to know their
 * latest values without a tree. The caller chooses the neighbours and carries the bytes, so this module needs
 * no other part of a peer.
 *
 * The peer that publishes an item is its origin, and numbers its updates with a counter. A push says "these
 * are all of the origin's updates after `since`", so a receiver that has less sees the gap and pulls. The
 * history table keeps only the latest value of each item, so one push can stand for many updates. */
#ifndef COPSE_CORE_CLUSTER_GOSSIP_H
#define COPSE_CORE_CLUSTER_GOSSIP_H

#include "core/model/position.h"

#define GOSSIP_VALUE_MAX (2 * KIB)
#define GOSSIP_SENDERS_MAX 8 /* A list of senders keeps only the latest. */

/* A row of the history table. */
struct gossip_item {
	uint32_t key;
	uint64_t counter; /* Of the update that set the value. */
	struct buffer *value;
};

/* What is known of one peer's updates. */
struct gossip_origin {
	uint64_t counter; /* Its entry in the update vector: all updates up to this one are known. */
	usec published;   /* That update was published at this time or later, by this peer's clock. */
	uint32_t sender_count, item_count;
	peer_id senders[GOSSIP_SENDERS_MAX]; /* The peers that passed that update on. */
	struct gossip_item *items;
};

/* What is known of a peer with which this one exchanges gossip. */
struct gossip_partner {
	bool neighbour;    /* A neighbour gets the updates of all origins; others get only this peer's. */
	bool pull_all;     /* All origins are to be pulled from it. */
	struct vector has; /* Its counter for each origin, as far as this peer can tell. */
	uint32_t gap_count;
	peer_id *gaps; /* The origins to pull from it. */
};

struct gossip {
	peer_id self;
	uint32_t count, neighbour_count;
	struct gossip_origin *origins; /* Peer n is at n - 1, here and in the next array. */
	struct gossip_partner *partners;
	size_t bytes; /* In the history table. */
	/* Called when a push has brought new updates of `origin`. */
	void (*learned)(struct gossip *gossip, peer_id origin);
};

/* Make room for the peers from 1 to `count`. */
void gossip_grow(struct gossip *gossip, uint32_t count);
/* Forget everything. gossip_grow() may be called again afterwards. */
void gossip_close(struct gossip *gossip);

/* Set one of this peer's items. `era` must rise whenever this peer may have forgotten its counter. A higher
 * era discards the peer's earlier items. */
void gossip_publish(struct gossip *gossip, uint32_t era, uint32_t key, struct slice value, usec now);
/* NULL if no such item is known. */
const struct gossip_item *gossip_find(const struct gossip *gossip, peer_id origin, uint32_t key);

/* A peer that had no neighbour, after a start or after isolation, pulls all origins from its first one. */
void gossip_set_neighbour(struct gossip *gossip, peer_id other, bool neighbour);
/* Drop `other` as a neighbour, and assume that it has forgotten what it was told. */
void gossip_forget(struct gossip *gossip, peer_id other);

/* Write the pushes and pulls that are due to a peer. There may be none. */
void gossip_compose(struct gossip *gossip, peer_id to, usec now, struct wire *wire);
/* Take in what gossip_compose() wrote at `from`, which it did at `composed` or later by this peer's clock.
 * Returns false if the bytes are malformed. */
bool gossip_receive(struct gossip *gossip, peer_id from, struct slice bytes, usec composed);

#endif
