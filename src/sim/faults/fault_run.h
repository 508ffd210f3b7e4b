/* The parts of a fault run.
 *
 *   workload.c  programs on each peer, and what they were told
 *   reader.c    what those on partial peers and edges fetch and pin
 *   nemesis.c   the faults
 *   releases.c   upgrades from the first release, and rollbacks
 *   ordered_records.c    every record that any root ordered, in the order of virtual time
 *   invariants.c     what must hold at every instant
 *   level_invariants.c  the same for the feature level
 *   model.c     a plain file system, on which the operations that were not lost are played again
 *   final_checks.c   what must hold once the faults have ended
 */
#ifndef COPSE_SIM_FAULTS_FAULT_RUN_H
#define COPSE_SIM_FAULTS_FAULT_RUN_H

#include "core/model/position.h"
#include "sim/cluster.h"
#include "sim/faults/faults.h"
#include "sim/table.h"

#define OPERATIONS_MAX 4096 /* An operation's number is the label of its change. */
#define NAMES "abcd"        /* Few, so that operations collide. */
#define COUNTER_NAME "n"    /* A file that is only ever read, added to and written under a lock. */
#define PENDING 1
#define SMALL_WRITE 600
#define LARGE_WRITE (150 * KIB)

enum fault_profile {
	FAULTS_NONE,   /* Slow links and disks, and no faults: nothing may fail over. */
	FAULTS_SINGLE, /* One peer at a time fails: programs on the others must see no error. */
	FAULTS_ALL,    /* Anything. */
};

struct operation {
	struct change change; /* As it was asked for. */
	char name[2], from_name[2];
	struct buffer *data;
	struct node *node;
	uint32_t start, losses; /* The node's, when it ended. */
	struct vector seen;     /* What the node had applied when it was asked for. */
	int result;             /* Or PENDING. */
	file_id created;
	uint64_t completion; /* Its place among the endings of operations. */
	bool synced, survives;
	bool writes_counter;  /* It writes the counter. */
	bool must_last, lost; /* Of a lock: nobody else wants it and it can be renewed; its holder lost it. */
	size_t record;        /* The latest record of it, from 1. */
};

struct client {
	struct fault_run *run;
	struct node *node;
	struct call call;
	bool busy, cancelled;
	uint32_t operation; /* The one in hand; 0 for an fsync. */
	file_id synced_file;
	uint64_t completions; /* Of operations, when the fsync in hand was asked for. */
	uint32_t start;
	enum { COUNTER_IDLE, COUNTER_LOCKING, COUNTER_WRITING, COUNTER_UNLOCKING } counter;
	uint64_t count;       /* As it read it when it was given the lock. */
	uint32_t uncontested; /* The operation that took the shared lock which it keeps, or 0. */
	usec asked;
};

#define CLIENTS_PER_NODE 2

/* What a run keeps for each node. */
struct node_state {
	struct client clients[CLIENTS_PER_NODE];
	usec last_fault; /* The last instant at which a fault touched it. */
	bool gone;       /* For good. */
	bool restored;   /* From a backup, and not yet taken back. */
	bool switching;
	uint64_t view;         /* The index of the last one checked. */
	uint64_t subscription; /* The same for an edge's. */
	usec weak_until;
	struct sim_disk *backup;
	struct vector checked;
};

struct fault_run {
	uint64_t seed;
	struct cluster *cluster;
	struct random *random;
	enum fault_profile fault_profile;
	struct coverage *coverage;
	bool working, sets_policies;
	unsigned partial_percent, edge_percent; /* Of the peers that join. */
	size_t largest_write;
	usec max_pause;             /* Between a client's operations, at most. */
	usec lock_time;             /* For which a client may sit on the counter's lock. */
	unsigned open_file_percent; /* Percent of operations that go to the file that a node has open. */
	bool restored;              /* Some node was, from a backup. */
	bool disaster;              /* Peers were lost for good. */
	bool may_lose_synced;       /* A recovery went on without any keeper of some stream. */
	bool upgrading;       /* The volume was founded by the first release, and restarts change releases. */
	unsigned old_percent; /* Of the peers that join then. */
	uint32_t level;       /* The highest that any peer has enacted. */
	struct node_state node_states[NODES_MAX];
	file_id counter;

	uint64_t completions;
	uint32_t operation_count;
	struct operation operations[OPERATIONS_MAX];
	size_t record_count;
	struct ordered_record *records;
	struct table records_by_stamp;
	struct table digests; /* Digests, of files by epoch and version, and of views by edition. */
	struct table synced_files;
	struct vector newest; /* Ordered by any root. */
	struct view *view;    /* The latest that any peer has had, whether it still runs or not. */
};

void fault_run_fail(const struct fault_run *run, const char *format, ...)
	__attribute__((format(printf, 2, 3), noreturn));

/* Positions are printed as stream:epoch.count. */
#define STAMP_FORMAT "%u:%u.%llu"
#define STAMP_PARTS(stamp)                                                                                   \
	(stamp).stream, epoch_of((stamp).at),                                                                \
		(unsigned long long)((stamp).at - epoch_start(epoch_of((stamp).at)))

#endif
