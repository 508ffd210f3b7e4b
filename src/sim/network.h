/* The simulated network between the nodes of a cluster. */
#ifndef COPSE_SIM_NETWORK_H
#define COPSE_SIM_NETWORK_H

#include "copse/core/platform/world.h"

struct cluster;
struct node;

/* One direction of the network between two nodes. */
struct sim_link {
	usec latency;
	bool blocked;        /* What is sent waits, as in TCP, until the link is given up. */
	uint64_t connection; /* The connection's number as the sending end knows it, or 0 for none. */
	usec unheard_since;
	struct packet *first[LANES], *last[LANES];
	size_t backlog[LANES];
	usec free_at;
};

void network_start(struct cluster *cluster);
void network_block(struct node *from, struct node *to, bool blocked);
/* Cut a node off from all others in both directions, or connect it again. */
void network_isolate(struct node *node, bool isolated);
void network_heal(struct cluster *cluster);
/* Take away the limits on what the node sends and receives, also for what is on its way. */
void network_widen(struct node *node);
/* Close the node's end of a link. With `noticed`, the other end learns of it. */
void network_hang_up(struct node *node, struct node *other, bool noticed);
/* Deliver what arrived for a node while it was frozen. */
void network_thaw(struct node *node);
/* These two are the `send` and `backlog` of a node's struct world. */
void network_send(struct world *world, peer_id to, enum lane lane, struct buffer *message);
size_t network_backlog(struct world *world, peer_id to, enum lane lane);

#endif
