/* Several peers in one process, running the daemon's core over a virtual clock, network and disk. */
#ifndef COPSE_SIM_CLUSTER_H
#define COPSE_SIM_CLUSTER_H

#include "sim/node.h"

#define NODES_MAX 64 /* Unless the cluster is founded with more room. */

struct cluster {
	struct clock clock;
	bool verbose, running;
	usec latency; /* One way, of new paths. */
	uint64_t bytes_per_second;
	size_t memory;       /* For peers that start from now on. */
	uint64_t cache_size; /* The same. */
	bool read_only;      /* Peers that join from now on are. */
	uint32_t level;      /* The newest that they know. */
	uint64_t connections;
	unsigned invitations;
	size_t count, capacity;
	struct node *nodes;
	bool ids_irregular; /* Some node's id is not its index plus one. */
	/* Hooks for checks; each may be NULL. */
	void (*on_ordered)(struct node *node, const struct record *record);
	void (*on_run)(struct node *node);
	void (*on_message)(struct node *node, struct slice message);
	/* Returns what arrives in the place of a message, which it releases. */
	struct buffer *(*intercept)(struct cluster *cluster, struct buffer *message);
	void *user;
};

/* A volume with only its founder, which is running. */
struct cluster *cluster_found(uint64_t seed, struct policy policy, bool verbose);
struct cluster *cluster_found_with_capacity(size_t capacity, uint64_t seed, struct policy policy,
					    bool verbose);
struct cluster *cluster_found_as(uint64_t seed, struct policy policy, enum role role, bool verbose);
/* Its founder, and those who join until `level` is changed, know no later level. */
struct cluster *cluster_found_at(uint64_t seed, struct policy policy, enum role role, uint32_t level,
				 bool verbose);
void cluster_free(struct cluster *cluster);
/* Invite and admit a new node. NULL if the council did not decide in time, or the node is too old. */
struct node *cluster_admit(struct cluster *cluster, struct node *through, enum role role);
/* The same, and start it. */
struct node *cluster_join(struct cluster *cluster, struct node *through, enum role role);

void cluster_run_for(struct cluster *cluster, usec time);
void cluster_trace(const struct cluster *cluster, const char *format, ...)
	__attribute__((format(printf, 2, 3)));
/* The latest view that any running node acts on, or NULL. */
const struct view *cluster_view(const struct cluster *cluster);
/* After a recovery an id can be given out again. This is the last node that got it, or NULL. */
struct node *cluster_node(struct cluster *cluster, peer_id id);

#endif
