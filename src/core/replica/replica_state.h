/* The state of a replica that is not on the disk, and the callbacks through which it reports changes. A
 * function of this folder that takes an inode updates it, and the caller saves it. */
#ifndef COPSE_CORE_REPLICA_REPLICA_STATE_H
#define COPSE_CORE_REPLICA_REPLICA_STATE_H

#include "core/replica/cells.h"
#include "core/replica/fragmentation.h"
#include "core/replica/inheritance.h"

/* A file with no name and no content. Only its root may move a directory to another parent, so that one root
 * orders all such moves and they make no cycle. */
#define RENAME_TOKEN ((file_id)2)
#define FIRST_STREAM 1 /* The founder's stream, which every view has. */
#define ABSENCES 8192  /* How many absent names an edge remembers. */
/* Runs that are remembered: enough for several peers to renew RENEWALS_MAX files each at once. */
#define RENEWAL_RUNS 256

/* Consecutive records of one file that all renew locks. */
struct renewal_run {
	struct stamp before, last; /* The file's stamp before the first, and after the last. */
	session_id least_session;  /* The earliest session that any of them renewed into. */
};

struct replica {
	struct cells cells;
	struct observer *observer;

	bool own;               /* The change being applied is this peer's own; see struct observer. */
	bool switching;         /* FLAG_SWITCHING */
	bool has_policies;      /* FLAG_POLICIES */
	uint64_t orphan_round;  /* The present round of gc/reclaim.c; see TAG_ORPHAN. */
	bool orphans_waiting;   /* There may be cells under TAG_ORPHAN. */
	bool misplaced_waiting; /* There may be cells under TAG_MISPLACED. */
	struct fragmentation fragmentation;
	struct inheritance_cache inherited;
	/* Called when a regular file that is in use loses its last name. */
	void (*orphan_in_use)(struct replica *replica, file_id file);
	/* Called with each inode just before it is saved, after that, and as it is dropped. */
	void (*saving)(struct replica *replica, const struct inode *inode);
	void (*saved)(struct replica *replica, const struct inode *inode);
	void (*dropped)(struct replica *replica, const struct inode *inode);
	/* Called when a file's table of locks has changed. */
	void (*locks_changed)(struct replica *replica, file_id file);
	/* The latest runs, in a ring. Forgetting one is safe: it can only make a renewal fail. */
	struct renewal_run renewal_runs[RENEWAL_RUNS];
	uint32_t next_renewal_run;
	/* True on an edge, which has only some inodes and entries, and takes the counts of names from its
	 * host. */
	bool sparse;
	uint64_t *absences; /* On an edge, ABSENCES hashes of names that are known not to exist. */
	/* The blob last read in part, since the next read is likely to want the next part. */
	struct blob last_blob;
	uint8_t *blob_bytes;
};

void replica_open(struct replica *replica, struct cells cells);
/* Make it an edge's replica. Call it right after replica_open(). */
void replica_make_sparse(struct replica *replica);
void replica_close(struct replica *replica);

/* False while a catch-up is being switched in. The files are then in no state that a root has had. */
bool replica_readable(const struct replica *replica);
/* Set FLAG_SWITCHING, in memory and on the disk. */
void replica_set_switching(struct replica *replica, bool switching);

#endif
