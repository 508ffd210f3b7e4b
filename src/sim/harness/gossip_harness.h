/* A harness in which peers spread their updates from neighbour to neighbour: by src/core/cluster/gossip.c, or
 * by one of the two rivals of Choi et al. A push may be lost. A pull and its answer are not, as the asker
 * would ask again, unless they travel with a push. */
#ifndef COPSE_SIM_HARNESS_GOSSIP_HARNESS_H
#define COPSE_SIM_HARNESS_GOSSIP_HARNESS_H

#include "sim/harness/net_model.h"
#include "sim/harness/random_graph.h"
#include "sim/harness/timeline.h"

#define GOSSIP_HARNESS_PEERS_MAX 511

struct gossip_harness;

struct gossip_scheme {
	const char *name;
	void (*open)(struct gossip_harness *harness);
	void (*close)(struct gossip_harness *harness);
	void (*publish)(struct gossip_harness *harness, peer_id origin, uint32_t counter);
	/* Two neighbours have come into each other's reach, or gone out of it. */
	void (*link)(struct gossip_harness *harness, peer_id peer, peer_id other, bool linked);
	/* A peer has returned, and is linked to its neighbours again. */
	void (*rejoin)(struct gossip_harness *harness, peer_id peer);
	/* Returns how many of an origin's updates a peer has. */
	uint32_t (*known)(const struct gossip_harness *harness, peer_id peer, peer_id origin);
};

struct gossip_harness {
	const struct gossip_scheme *scheme;
	struct net_model *net;
	double loss;
	/* The bounds on the time from taking an update to passing it on. */
	usec min_disk_time, max_disk_time;

	uint32_t peers;
	struct neighbourhood *overlay;
	struct timeline *timelines; /* One for each origin. */
	uint64_t messages;
	void *state; /* The scheme's own state. */
};

/* Fill in the first five fields and zero the rest. */
void gossip_harness_open(struct gossip_harness *harness);
void gossip_harness_close(struct gossip_harness *harness);
void gossip_harness_publish(struct gossip_harness *harness, peer_id origin);
void gossip_harness_set_absent(struct gossip_harness *harness, peer_id peer, bool absent);

/* The schemes send through this. It takes over the reference to the message. */
void gossip_harness_send(struct gossip_harness *harness, struct delivery delivery, struct buffer *message,
			 bool push);
bool gossip_harness_present(const struct gossip_harness *harness, peer_id peer);
/* Returns the time at which a write to the disk would end if it started now. */
usec gossip_harness_disk_write_end(struct gossip_harness *harness);

#endif
