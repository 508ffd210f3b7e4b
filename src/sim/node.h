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

#endif
