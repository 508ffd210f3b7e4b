/* Tracks who on this host holds which file locks. The core grants the locks. This table tells what a close
 * must unlock, and which locks a program's writes rely on. */
#ifndef COPSE_FS_LOCK_HOLDERS_H
#define COPSE_FS_LOCK_HOLDERS_H

#include "copse/core/peer/peer.h"
#include "fs/ranges.h"

#include <bsd/sys/queue.h>
#include <sys/types.h>
#include <uthash.h>

struct lock_holder {
	file_id file;
	uint32_t space;
	uint64_t owner;
	pid_t process;               /* 0 if unknown. */
	uint64_t handle;             /* The serial of the handle through which it last locked, or 0. */
	struct ranges held;          /* The ranges that it holds, or may hold. */
	bool exclusive;              /* Its latest lock was exclusive. */
	uint32_t locking, unlocking; /* Calls under way. */
	LIST_ENTRY(lock_holder) of_file, of_process; /* Linked only while it holds a lock. */

	/* The rest is private. */
	bool indexed;
	uint64_t key[3];
	UT_hash_handle hh;
};

struct lock_holders;

typedef enum lock_status lock_holder_status_fn(void *context, const struct lock_holder *holder);

struct lock_holders *lock_holders_new(lock_holder_status_fn *status_of, void *context);
void lock_holders_free(struct lock_holders *holders);

struct lock_holder *lock_holders_find(struct lock_holders *holders, file_id file, uint32_t space,
				      uint64_t owner);
/* Find a holder, or add one. Returns NULL if there are too many. */
struct lock_holder *lock_holders_get(struct lock_holders *holders, file_id file, uint32_t space,
				     uint64_t owner, pid_t thread);
/* Call after a change to `held` or to the calls under way. Frees the holder if it has neither. */
void lock_holders_update(struct lock_holders *holders, struct lock_holder *holder);
/* The first holder of a lock on this file. `of_file` leads to the others. */
struct lock_holder *lock_holders_of_file(struct lock_holders *holders, file_id file);

#define ANY_HANDLE UINT64_MAX

/* The worst status among the locks that can guard a change to `file`. Those are the locks on it that this
 * thread's process holds or that were taken through `handle`. Unless one of them is exclusive, the process's
 * locks on all other files count too, since any of those may be a lock file. */
enum lock_status lock_holders_worst_status(struct lock_holders *holders, pid_t thread, file_id file,
					   uint64_t handle);

#endif
