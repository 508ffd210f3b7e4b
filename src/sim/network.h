/* The simulated network between the nodes of a cluster. */
#ifndef COPSE_SIM_NETWORK_H
#define COPSE_SIM_NETWORK_H

#include "copse/core/platform/world.h"
#include <uthash.h>

struct cluster;
struct node;

/* One direction of the network between two nodes. */
struct sim_link {
	size_t to; /* The index of the receiving node. */
	UT_hash_handle hh;
	usec latency;
	bool blocked;        /* What is sent waits, as in TCP, until the link is given up. */
	uint64_t connection; /* The connection's number as the sending end knows it, or 0 for none. */
	usec unheard_since;
	bool dialling;
	struct packet *first[LANES], *last[LANES];
	size_t backlog[LANES];
	usec free_at;
};

void network_start(struct cluster *cluster);
/* The direction from one node to another, which is made when it is first asked for. */
struct sim_link *network_link(struct node *from, const struct node *to);
/* Dial the links that the node's core has come to need. */
void network_dial_new(struct node *node);
/* Close all of a node's links. */
void network_hang_up_all(struct node *node, bool noticed);
/* Free the links from a node, whose packets will never be delivered. */
void network_free(struct node *node);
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
