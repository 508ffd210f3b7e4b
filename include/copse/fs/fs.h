/* Mounts one peer's replica through FUSE, and keeps the kernel's caches in step with it. The mount's type is
 * "fuse.copse". All calls and callbacks are on the event loop's thread. Errors are negative errnos. */
#ifndef COPSE_FS_FS_H
#define COPSE_FS_FS_H

#include "copse/core/peer/peer.h"

#include <bsd/sys/queue.h>

#define FS_ERROR_MAX 512 /* Bytes for an error message: a cause and a next step. */

/* The argv[0] with which fs_mount() runs this program again, as a second process that the mount needs. */
#define FS_WATCHDOG_PROGRAM "copse-sentinel"

struct event_base;
struct fs;

enum consistency {
	CONSISTENCY_LOCAL,
	CONSISTENCY_OPEN, /* Each open() first catches up with the file's root. */
};

/* Which callers of listxattr(2) are shown the status attributes. Anyone can read them by name. */
enum status_listing { LIST_TO_GETFATTR, LIST_TO_ALL, LIST_TO_NONE };

struct fs_options {
	const char *mount_point;
	const char *fsname;       /* The source that mount tables show. Any bytes but a newline. */
	const char *fuse_options; /* Further FUSE options, with commas between, or NULL. */
	enum consistency consistency;
	enum status_listing status_listing;
	bool has_owner; /* Show every file as owned by `owner_uid` and `owner_gid`. */
	uint32_t owner_uid, owner_gid;

	/* Called once if someone else unmounts the file system. The owner must still call fs_unmount(), but
	 * not from within this callback. */
	void (*unmounted)(void *context);
	void *context;
	/* Called if that second process is killed. The kernel's caches would go stale, so it must not
	 * return. */
	void (*watchdog_lost)(void);
};

/* Returns 0 if libfuse knows all of these options, or else -EINVAL and a message. Mounts nothing. */
int fs_check_options(const char *fuse_options, char error[FS_ERROR_MAX]);

/* Mount, become the peer's observer, and answer requests as `base` runs. The caller must not touch the
 * mount from the loop's thread. The options need not outlive the call. A failure leaves a message and changes
 * nothing. */
int fs_mount(struct fs **result, struct event_base *base, struct peer *peer, const struct fs_options *options,
	     char error[FS_ERROR_MAX]);

/* Call at the end of each turn of the loop, after peer_run(). Returns when to run both again at the latest,
 * on CLOCK_BOOTTIME: now if it gave the peer work, and NEVER if only an event can bring work. */
usec fs_run(struct fs *fs);
/* Call before the loop would sleep. It keeps the loop polling if a request is likely to come at once. */
void fs_busy_poll(struct fs *fs);

/* A wait for the invalidations of the kernel's pages. The caller owns it and sets `passed`. The other fields
 * are private. */
struct barrier {
	void (*passed)(struct barrier *barrier);
	uint64_t ticket;
	LIST_ENTRY(barrier) link;
};

/* Have fs_run() call `passed` once memory maps show all that the replica has now. Reads and lookups need no
 * barrier, since they show it at once. A barrier that has not been passed must be cancelled before
 * fs_unmount(). */
void fs_barrier_set(struct fs *fs, struct barrier *barrier);
void fs_barrier_cancel(struct barrier *barrier);

/* Call before peer_close(). Fails the requests that wait, detaches the mount even if it is busy, and
 * frees `fs`. It needs no turn of the loop. NULL is harmless. */
void fs_unmount(struct fs *fs);

/* The main function of FS_WATCHDOG_PROGRAM. */
_Noreturn void fs_watchdog_main(void);
/* Fail the calls that still wait on any mount whose two processes were killed together. */
void fs_abort_abandoned(void);

#endif
