/* Sums, a maximum and uniform samples over all peers, by gossip among neighbours. This is what Leng et al.
 * require of the network under their maintainers.
 *
 * The sums come from push-sum: in each round a peer gives half of its share to one neighbour, until all
 * shares have the same proportions. Each peer also starts with a weight of 1 and a random priority. Only the
 * weight with the highest priority survives, so a peer's weight is the fraction of the total that it has. A
 * run lasts CENSUS_ROUNDS and measures the values at its start. A lost message skews only that run.
 *
 * For the samples, each peer sends tokens with its id on random walks, long enough that where one ends says
 * nothing of where it began.
 *
 * To start, fill in struct census up to and including the callbacks, and zero the rest. No callback may call
 * into this module. */
#ifndef COPSE_CORE_FLEET_CENSUS_H
#define COPSE_CORE_FLEET_CENSUS_H

#include "copse/core/util/wire.h"

#define CENSUS_ROUNDS 60
#define CENSUS_TOKENS_MAX 128  /* Passing through one peer. */
#define CENSUS_SAMPLES_MAX 128 /* Kept for each class; the oldest are dropped. */

/* The two kinds of peer that are counted and sampled. A peer may be of both. */
enum peer_class { CLASS_HOLDER, CLASS_MAINTAINER, PEER_CLASSES };

/* The values of one peer, or their sums and maximum over all peers. */
struct totals {
	double peers[PEER_CLASSES]; /* For one peer, 1 or 0 in each class. */
	double density_sum, density_most;
};

struct census_token {
	peer_id peer;
	uint32_t peer_class, rounds_left;
};

struct census_message {
	uint64_t run; /* The number of the run that it belongs to. */
	uint32_t round;
	uint64_t priority;
	double weight;
	struct totals share;
	uint32_t token_count;
	struct census_token tokens[CENSUS_TOKENS_MAX];
};

/* A ring of the peers whose tokens have ended here. */
struct samples {
	uint32_t count, next;
	peer_id peers[CENSUS_SAMPLES_MAX];
};

struct census {
	peer_id self;
	uint64_t (*random)(struct census *census);
	/* This peer's own values. */
	struct totals (*own)(struct census *census);
	/* A run has ended with these totals, and the next begins. */
	void (*counted)(struct census *census, const struct totals *totals);

	struct census_message state; /* This peer's share and tokens, in the form of a message. */
	uint32_t rounds_taken;       /* In this run. */
	struct samples samples[PEER_CLASSES];
};

/* Do one round. The owner takes the message to a neighbour chosen at random, or passes NULL if it has
 * none. */
void census_round(struct census *census, struct census_message *message);
void census_receive(struct census *census, const struct census_message *message);

/* A peer of that class, drawn uniformly. Each sample is returned once, and 0 if no more have arrived yet. It
 * may be this peer or one that has left, and as it comes from other peers it may be any number. */
peer_id census_sample(struct census *census, enum peer_class peer_class);

/* Add a sample that the owner has got in another way. */
void census_add_sample(struct census *census, enum peer_class peer_class, peer_id peer);

void wire_census_message(struct wire *wire, struct census_message *message);

#endif
