/* One simulated peer: the daemon's core with a clock, a disk and links of its own. */
#ifndef COPSE_SIM_NODE_H
#define COPSE_SIM_NODE_H

#include "copse/core/peer/status.h"
#include "sim/network.h"
#include "sim/sim_disk.h"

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
	struct peer *peer; /* NULL while the node is not running. */
	/* The newest feature level that its release knows. It may be changed while the node is stopped. */
	uint32_t level;
	uint32_t starts;
	bool read_only, frozen, leaving;
	bool shares;     /* It is an edge of the fleet from its next start on. */
	bool undialable; /* It is behind NAT. */
	bool copied;     /* Its next start finds that the store has been moved. */
	usec clock_offset, wall_offset;
	int drift_ppm;
	usec run_at;
	struct call departure;
	struct sim_link *links; /* A hash table of the links to other nodes; see network_link(). */
	usec latency;           /* Of its links to earlier nodes, unless a link has its own. */
	uint64_t links_wanted;  /* peer_links_wanted() when it last dialled. */
	uint64_t uplink;        /* Bytes a second that all its links share, or 0 for no limit. */
	uint64_t downlink;      /* The same for what it receives. */
	usec uplink_free_at, downlink_free_at;
	usec uplink_queue; /* The longest that a control message waits behind data in the uplink. */
	uint64_t messages_sent, bytes_sent;
	file_id open_file;
	size_t rescued_count;
	struct rescued_file *rescued;
	void *user;
};

/* Give a new node its world and an empty disk. */
void node_prepare(struct node *node);
void node_start(struct node *node);
/* Start a node, or return false if its release is too old for its store. */
bool node_try_start(struct node *node);
/* Stop a node at once. After a power loss its links are not closed, so the others notice only its silence. */
void node_crash(struct node *node, bool power_loss);
/* Begin a clean stop. */
void node_leave(struct node *node);
void node_freeze(struct node *node, bool frozen);
bool node_awake(const struct node *node);
/* Have the node's core run soon. The core requires this after each call into it. */
void node_schedule_run(struct node *node);

#endif
