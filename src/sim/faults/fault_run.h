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
#include "core/replica/record.h"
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

/* A record, and what its root had then. */
struct ordered_record {
	struct stamp stamp;
	size_t previous; /* The deed that it follows in its stream, from 1. */
	struct node *root;
	usec when;
	uint32_t operation; /* Or 0. */
	file_id files[3];   /* Those that it stamps, and how each then looked. */
	uint64_t digests[3];
	struct buffer *contents[3]; /* As file_content() gives them. */
	uint64_t offset;
	struct buffer *data; /* That it writes there, or NULL. */
	struct vector dependencies;
	bool survives;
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

void workload_prepare(struct fault_run *run);
void workload_start(struct fault_run *run, struct node *node);
bool workload_idle(const struct fault_run *run);
void workload_schedule(struct client *client);

void reader_look_up(struct client *client, file_id directory, char name);
void reader_fetch_or_pin(struct client *client, file_id file);
/* Fetch all of the volume, a part at a time, and check each. */
void reader_read_all(struct fault_run *run, struct node *node);

/* Invite, admit and start a peer of some role. NULL if the council did not decide in time. */
struct node *nemesis_admit(struct fault_run *run, struct node *through);
void nemesis_run(struct fault_run *run, usec time);
/* End all faults, and start every node that is not gone. */
void nemesis_stop(struct fault_run *run);

void releases_begin(struct fault_run *run);
uint32_t releases_draw_level(struct fault_run *run); /* For a peer that joins. */
/* Start a node, perhaps of another release than last time. */
void releases_start_node(struct fault_run *run, struct node *node);
/* Upgrade all nodes, and take some back just as the level is about to rise. */
void releases_upgrade_and_roll_back(struct fault_run *run);
/* Once the faults have ended: in most storms, upgrade the rest and see the level rise. */
void releases_finish(struct fault_run *run);

void level_invariants_check_node(struct node *node);
void level_invariants_check_message(struct node *to, struct slice bytes);
void level_invariants_check_record(struct node *root, const struct record *record);

void ordered_records_add(struct node *root, const struct record *record);
struct ordered_record *ordered_records_find(const struct fault_run *run, struct stamp stamp);
struct ordered_record *ordered_records_previous(const struct fault_run *run,
						const struct ordered_record *ordered);
void ordered_records_clear(struct fault_run *run);
/* All of a file that its own root decides. */
uint64_t file_digest(struct node *node, const struct inode *inode);
/* What the node does not hold is taken from the ledger. A directory's is what each name leads to. */
struct buffer *file_content(struct node *node, const struct inode *inode);

void invariants_check_node(struct node *node);
/* Compare every file of a replica with what its root had at the same record. */
void invariants_check_replica(struct fault_run *run, struct node *node);
void invariants_check_file(struct fault_run *run, struct node *node, file_id file);
/* An fsync has returned that covers this record. */
void invariants_check_durable(struct fault_run *run, struct stamp stamp);

struct model;

struct model *model_new(void);
void model_free(struct model *model);
/* NULL, or why the operation cannot have succeeded. */
const char *model_apply(struct model *model, const struct operation *operation, file_id created);
bool model_has(const struct model *model, file_id file);
uint64_t model_size(const struct model *model, file_id file);
/* NULL, or how the replica differs. */
const char *model_compare(const struct model *model, struct node *node, file_id *where);

void final_checks_run(struct fault_run *run);

#endif
