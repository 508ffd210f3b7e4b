/* The state that the modules of a fault run share. faults.c drives the run, and the other modules are:
 *
 *   workload.c          programs on each peer, and the results that they got
 *   reader.c            the fetches and pins of those programs
 *   nemesis.c           the faults
 *   ailments.c          those faults that leave a peer running
 *   lasting.c           runs in which some peers stay unwell, and their checks
 *   operator.c          joins, removals, scrubs and recoveries
 *   releases.c           upgrades from the first release, and rollbacks
 *   ordered_records.c   every record that any root ordered
 *   invariants.c        what must be true at every instant
 *   level_invariants.c  what the feature level must allow at every instant
 *   model.c             a plain file system, to compare the replicas with
 *   final_checks.c      what must be true once the faults have ended */
#ifndef COPSE_SIM_FAULTS_FAULT_RUN_H
#define COPSE_SIM_FAULTS_FAULT_RUN_H

#include "core/model/position.h"
#include "sim/cluster.h"
#include "sim/faults/ailments.h"
#include "sim/faults/faults.h"
#include "sim/table.h"

#define OPERATIONS_MAX 4096 /* An operation's number is the label of its change. */
#define NAMES "abcd"        /* Files have few names, so that operations collide. */
#define COUNTER_NAME "n"    /* The counter is a file that clients extend only under a lock. */
/* The result of an operation that has not completed. */
#define PENDING 1
#define SMALL_WRITE 600
#define LARGE_WRITE (150 * KIB)

enum fault_profile {
	FAULTS_NONE,    /* Links and disks are slow, but nothing fails: nothing may fail over. */
	FAULTS_SINGLE,  /* One peer at a time fails: programs on the others must see no error. */
	FAULTS_LASTING, /* A minority is unwell for good: programs on the others must see no error. */
	FAULTS_ALL,     /* Any faults, and several at once. */
};

/* A change that a client asked for, or that the core made by itself, and what became of it. */
struct operation {
	struct change change; /* The change as the client asked for it. */
	char name[2], from_name[2];
	struct buffer *data;
	struct node *node;
	/* The node's `starts` when the operation began, and its peer_losses() when it completed. */
	uint32_t start, losses;
	struct vector seen; /* What the node had applied when the operation began. */
	int result;         /* PENDING until it completes. */
	file_id created;
	uint64_t completion; /* Its number in the order in which operations completed. */
	bool synced, survives;
	bool writes_counter;
	/* For a lock: `must_last` says that nobody else wants it and that it can be renewed, and `lost` that
	 * its holder lost it. */
	bool must_last, lost;
	size_t record; /* Its latest entry in `records` of the run, counted from 1. */
};

/* A program on a node, which makes one call at a time. */
struct client {
	struct fault_run *run;
	struct node *node;
	struct call call;
	bool busy, cancelled;
	uint32_t operation; /* The operation that is under way, or 0 for an fsync. */
	file_id synced_file;
	file_id fetched_file; /* 0 while it looks a name up. */
	uint64_t completions; /* How many operations had completed when the running fsync began. */
	uint32_t start;
	enum { COUNTER_IDLE, COUNTER_LOCKING, COUNTER_WRITING, COUNTER_UNLOCKING } counter;
	uint64_t count;       /* The counter's value when this client was given the lock. */
	uint32_t uncontested; /* The operation that took the shared lock which this client keeps, or 0. */
	usec asked;
};

#define CLIENTS_PER_NODE 2

/* What a run keeps for each node. */
struct node_state {
	/* It writes so seldom, if at all, that it is mostly hosted by another edge. */
	bool seldom_writes, never_writes;
	struct client clients[CLIENTS_PER_NODE];
	usec last_fault;       /* The last instant at which a fault touched it. */
	bool gone;             /* It is lost for good. */
	bool restored;         /* It was restored from a backup, and the volume has not yet taken it back. */
	bool switching;        /* It was switching a catch-up in when it last ran. */
	uint64_t view;         /* The index of the last view that was checked. */
	uint64_t subscription; /* The id of an edge's last subscription that was checked. */
	usec weak_until;
	enum ailment ailment;
	uint64_t capacity;           /* Of its disk when it is well, or 0 for no limit. */
	bool damaged;                /* Some blob of its disk was damaged. */
	bool withdrawn, rebalancing; /* These and `repairs` are as they were when it last ran. */
	uint64_t repairs;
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
	bool churns;                            /* Peers join and are removed often. */
	bool clearing;                          /* For now, the programs remove names and make none. */
	unsigned ailment_percent;               /* The share of faults that come with an ailment. */
	unsigned small_disk_percent;            /* The share of joining peers whose disks the run can fill. */
	uint32_t min_copies;                    /* What every peer knows the volume's to be, at least. */
	unsigned sharing_percent;               /* Of the edges. */
	size_t fleet;                           /* Further sharing edges, which seldom write. */
	unsigned partial_percent, edge_percent; /* The shares of these roles among the peers that join. */
	size_t largest_write;
	usec max_pause;             /* The longest pause between a client's operations. */
	usec lock_time;             /* How long a client may idle while it holds the counter's lock. */
	unsigned open_file_percent; /* The share of operations that go to the file that a node has open. */
	bool restored;              /* Some node was restored from a backup. */
	bool edge_taken_for_dead;   /* The session of an edge has been marked as down. */
	bool disaster;              /* Peers were lost for good. */
	bool may_lose_synced;       /* A recovery went on without any keeper of some stream. */
	bool upgrading;       /* The volume was founded by the first release, and restarts change releases. */
	unsigned old_percent; /* The share of joining peers that then run the first release. */
	uint32_t level;       /* The highest feature level that any peer has enacted. */
	struct node_state node_states[NODES_MAX];
	file_id counter;

	uint64_t completions;
	uint32_t operation_count;
	struct operation operations[OPERATIONS_MAX];
	size_t record_count;
	struct ordered_record *records;
	struct table records_by_stamp;
	/* Digests of files by epoch and version, of xattrs by stamp, and of views by version. */
	struct table digests;
	struct table synced_files;
	struct vector newest; /* The newest position that any root has ordered in each stream. */
	struct view *view;    /* The latest view that any peer has had, whether it still runs or not. */
};

/* Print the seed, the time and the message, and end the process with status 1. */
void fault_run_fail(const struct fault_run *run, const char *format, ...)
	__attribute__((format(printf, 2, 3), noreturn));

/* A random node that is not gone. */
struct node *fault_run_any_node(struct fault_run *run);
/* A fault touches the node until then. */
void fault_run_note_fault(struct fault_run *run, const struct node *node, usec until);
void fault_run_lose_node(struct fault_run *run, struct node *node);
/* Whether the node can be a root or a shadow, and how many such nodes are not gone. */
bool fault_run_may_keep(const struct node *node);
uint32_t fault_run_count_keepers(const struct fault_run *run);

/* Whether the run's faults always leave a majority untouched, whose programs must not notice them. */
static inline bool spares_majority(const struct fault_run *run)
{
	return run->fault_profile == FAULTS_SINGLE || run->fault_profile == FAULTS_LASTING;
}

/* Positions are printed as stream:epoch.count. */
#define STAMP_FORMAT "%u:%u.%llu"
#define STAMP_PARTS(stamp)                                                                                   \
	(stamp).stream, epoch_of((stamp).at),                                                                \
		(unsigned long long)((stamp).at - epoch_start(epoch_of((stamp).at)))

#endif
