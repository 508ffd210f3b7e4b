/* Peers that spread their updates from neighbour to neighbour: by src/core/cluster/gossip.c, or by one of the
 * two rivals of Choi et al. A push may be lost. A pull and its answer are not, as the asker would ask again,
 * unless they travel with a push. */
#ifndef COPSE_SIM_GRAPEVINE_H
#define COPSE_SIM_GRAPEVINE_H

#include "sim/experiments/fabric.h"
#include "sim/experiments/overlay.h"
#include "sim/experiments/timeline.h"

#define GRAPEVINE_PEERS_MAX 511

struct grapevine;

struct gossip_scheme {
	const char *name;
	void (*open)(struct grapevine *vine);
	void (*close)(struct grapevine *vine);
	void (*publish)(struct grapevine *vine, peer_id origin, uint32_t counter);
	/* Two neighbours have come into each other's reach, or gone out of it. */
	void (*link)(struct grapevine *vine, peer_id peer, peer_id other, bool linked);
	/* The peer is back, and linked. */
	void (*rejoin)(struct grapevine *vine, peer_id peer);
	/* How many of an origin's updates it has. */
	uint32_t (*known)(const struct grapevine *vine, peer_id peer, peer_id origin);
};

extern const struct gossip_scheme push_pull, push_only, receiver_lists;

struct grapevine {
	const struct gossip_scheme *scheme;
	struct fabric *fabric;
	double loss;
	usec disk_least, disk_most; /* From taking an update to passing it on. */

	uint32_t peers;
	struct neighbourhood *overlay;
	struct timeline *timelines; /* By origin. */
	uint64_t messages;
	void *state; /* The scheme's. */
};

/* Fill in the first five fields and zero the rest. */
void grapevine_open(struct grapevine *vine);
void grapevine_close(struct grapevine *vine);
void grapevine_publish(struct grapevine *vine, peer_id origin);
void grapevine_set_absent(struct grapevine *vine, peer_id peer, bool absent);

/* For the schemes. It takes over the reference. */
void grapevine_send(struct grapevine *vine, struct trip trip, struct buffer *message, bool push);
bool grapevine_present(const struct grapevine *vine, peer_id peer);
usec grapevine_written(struct grapevine *vine); /* When a write to the disk that starts now ends. */

#endif
