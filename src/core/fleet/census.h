/* Sums, a maximum and uniform samples over all peers, by gossip among neighbours: what Leng et al. ask
 * of the network under their maintainers.
 *
 * The sums are by push-sum: in each round a peer gives half of what it has to one
 * neighbour, until all have the same mixture. Each also starts with a weight of 1 and a random ticket, and
 * only the highest ticket's weight survives, so a peer's weight is the share of the total that it has. A
 * count lasts CENSUS_ROUNDS and tells how things stood at its start; a lost message skews only that count.
 *
 * For the samples, each peer lets tokens with its id drift along until their place says nothing of their
 * origin. Fill in all up to the callbacks and zero the rest. No callback may call back in here. */
#ifndef COPSE_CORE_FLEET_CENSUS_H
#define COPSE_CORE_FLEET_CENSUS_H

#include "copse/core/util/wire.h"

#define CENSUS_ROUNDS 60
#define CENSUS_TOKENS_MAX 128  /* Adrift at one peer. */
#define CENSUS_SAMPLES_MAX 128 /* Kept of each kind; the oldest go. */

enum calling { CALLING_HOLDER, CALLING_MAINTAINER, CALLINGS };

/* Of one peer, or of all. */
struct totals {
	double peers[CALLINGS]; /* One peer says 1 or 0 for each. */
	double density_sum, density_most;
};

struct census_token {
	peer_id peer;
	uint32_t calling, rounds_left;
};

struct census_message {
	uint64_t count; /* Which one it belongs to. */
	uint32_t round;
	uint64_t priority;
	double weight;
	struct totals share;
	uint32_t token_count;
	struct census_token tokens[CENSUS_TOKENS_MAX];
};

struct samples {
	uint32_t count, next;
	peer_id peers[CENSUS_SAMPLES_MAX];
};

struct census {
	peer_id self;
	uint64_t (*random)(struct census *census);
	struct totals (*own)(struct census *census);
	/* A count has ended and the next begins. */
	void (*counted)(struct census *census, const struct totals *totals);

	struct census_message state;
	uint32_t rounds_taken; /* In this count. */
	struct samples samples[CALLINGS];
};

/* One round. The owner carries the message to a neighbour chosen at random; with none, it passes NULL. */
void census_round(struct census *census, struct census_message *message);
void census_receive(struct census *census, const struct census_message *message);

/* A peer of that calling, drawn uniformly and handed out once; 0 if no more have arrived yet. It may be this
 * peer or one that has left, and as it comes from other peers it may be any number. */
peer_id census_sample(struct census *census, enum calling calling);

void wire_census_message(struct wire *wire, struct census_message *message);

#endif
