/* Several peers in one process, running the daemon's core over a virtual clock, network and disk. */
#ifndef COPSE_SIM_CLUSTER_H
#define COPSE_SIM_CLUSTER_H

#include "copse/core/peer/status.h"
#include "sim/sim_disk.h"

#define NODES_MAX 64 /* Unless the cluster is founded with more room. */

/* One direction of the network between two nodes. */
struct sim_link {
	usec latency;
	bool blocked;        /* What is sent waits, as in TCP, until the link is given up. */
	uint64_t connection; /* As the sending end knows it; 0 for none. */
	usec unheard_since;
	struct packet *first[LANES], *last[LANES];
	size_t backlog[LANES];
	usec free_at;
};

struct rescued_file {
	char *path;
	struct buffer *content;
};

struct node {
	struct world world;
	struct observer observer;
	struct cluster *cluster;
	size_t index;
	struct profile profile;
	peer_id id;
	struct sim_disk *disk;
	struct peer *peer; /* NULL while it is not running. */
	uint32_t level;    /* The newest that its release knows. It may be changed between runs. */
	uint32_t starts;
	bool read_only, frozen, leaving;
	bool copied; /* Its next start finds that the store has been moved. */
	usec clock_offset, wall_offset;
	int drift_ppm;
	usec run_at;
	struct call departure;
	struct sim_link *links; /* To each other node. */
	uint64_t uplink;        /* Bytes a second that all its paths share, or 0. */
	usec uplink_free_at;
	usec uplink_queue; /* The longest that a control message waits there behind data. */
	uint64_t messages_sent, bytes_sent;
	file_id open_file;
	size_t rescued_count;
	struct rescued_file *rescued;
	void *user;
};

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

/* A call whose result is awaited by running the cluster. */
struct future {
	struct call call;
	bool finished;
	int result;
};

struct call *future_begin(struct future *future);
int future_await(struct node *node, struct future *future);
/* A call that no one waits for. It frees itself. */
struct call *detached_call(void);

/* Give a new node its world and an empty disk. */
void node_prepare(struct node *node);
void node_start(struct node *node);
/* The same, but false if its release is too old for its store. */
bool node_try_start(struct node *node);
/* After a power loss the others learn of it only by silence. */
void node_crash(struct node *node, bool power_loss);
/* Begin a clean stop. */
void node_leave(struct node *node);
void node_freeze(struct node *node, bool frozen);
bool node_awake(const struct node *node);
/* Have the core run, as its owner must after each call into it. */
void node_schedule_run(struct node *node);

/* network.c */
void network_start(struct cluster *cluster);
void network_block(struct node *from, struct node *to, bool blocked);
/* Cut a node off from all others in both directions, or join it again. */
void network_isolate(struct node *node, bool isolated);
void network_heal(struct cluster *cluster);
/* Close the node's end of a link. With `noticed`, the other end learns of it. */
void network_hang_up(struct node *node, struct node *other, bool noticed);
void network_thaw(struct node *node);
void network_send(struct world *world, peer_id to, enum lane lane, struct buffer *message);
size_t network_backlog(struct world *world, peer_id to, enum lane lane);

#endif
