/* Several peers in one process, running the daemon's core over a virtual clock, network and disk. */
#ifndef COPSE_SIM_CLUSTER_H
#define COPSE_SIM_CLUSTER_H

#include "core/util/id_map.h"
#include "sim/node.h"

#define NODES_MAX 64 /* The capacity of a cluster, unless it is founded with another. */

struct cluster {
	struct clock clock;
	bool verbose, running;
	usec latency; /* The one-way latency of links to nodes that join from now on. */
	uint64_t bytes_per_second;
	size_t memory;                            /* The memory budget of peers that start from now on. */
	uint64_t cache_size;                      /* The cache size of peers that start from now on. */
	const struct eviction_policies *eviction; /* These three likewise; see struct peer_options. */
	uint32_t paths, host_degree;
	/* Whether peers that join from now on are read-only, ephemeral, and of the fleet. The last two apply
	 * to edges. */
	bool read_only, ephemeral, shares;
	uint32_t level; /* The newest feature level that peers which join from now on know. */
	uint64_t connections;
	unsigned invitations;
	/* With `ephemeral`, all edges join by the invitation of the first, as runners would. */
	uint8_t ephemeral_invitation[DIGEST_SIZE];
	bool has_ephemeral_invitation;
	size_t count, capacity;
	struct node *nodes;
	struct id_map indexes; /* By id: one more than the index of the last node that got it. */
	/* May be NULL. The latency between two nodes, in place of `latency`. */
	usec (*latency_between)(const struct node *from, const struct node *to);
	/* Hooks for checks, each of which may be NULL. They are called when a root has ordered a record,
	 * after a node has run, and before a node receives a message. */
	void (*on_ordered)(struct node *node, const struct record *record);
	void (*on_run)(struct node *node);
	void (*on_message)(struct node *node, struct slice message);
	/* Takes over the reference to a message, and returns the one to deliver in its place. */
	struct buffer *(*intercept)(struct cluster *cluster, struct buffer *message);
	void *user;
};

/* Found a volume. Its only node is the founder, which is running. */
struct cluster *cluster_found(uint64_t seed, struct policy policy, bool verbose);
struct cluster *cluster_found_with_capacity(size_t capacity, uint64_t seed, struct policy policy,
					    bool verbose);
struct cluster *cluster_found_as(uint64_t seed, struct policy policy, enum role role, bool verbose);
/* The founder knows no feature level beyond `level`. Nor do later nodes, until cluster->level is changed. */
struct cluster *cluster_found_at(uint64_t seed, struct policy policy, enum role role, uint32_t level,
				 bool verbose);
/* The general form of those. Zero stands for the default in each field. */
struct cluster_plan {
	uint64_t seed;
	size_t capacity;
	struct policy policy;
	enum role role;
	uint32_t level, mesh_max, host_degree;
	bool verbose;
};
struct cluster *cluster_found_by(const struct cluster_plan *plan);
void cluster_free(struct cluster *cluster);
/* Invite and admit a new node. Returns NULL if the council did not decide in time, or if the node's release
 * is too old for the volume. */
struct node *cluster_admit(struct cluster *cluster, struct node *through, enum role role);
/* Admit a new node as cluster_admit() does, and start it. */
struct node *cluster_join(struct cluster *cluster, struct node *through, enum role role);

/* Free the last node, which must have been stopped for a while, so that another can take its place. */
void cluster_discard_last(struct cluster *cluster);

void cluster_run_for(struct cluster *cluster, usec time);
/* Print a line with the virtual time, if the cluster is verbose. */
void cluster_trace(const struct cluster *cluster, const char *format, ...)
	__attribute__((format(printf, 2, 3)));
/* The latest view that any running member acts on, or NULL. */
const struct view *cluster_view(const struct cluster *cluster);
/* The last node that got this id, or NULL. After a recovery an id can be given out again. */
struct node *cluster_node(struct cluster *cluster, peer_id id);

#endif
