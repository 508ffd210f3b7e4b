/* The watchdog: a second process for each mount. Its threads send the notifications that may wait for a lock
 * of the kernel's, and it aborts the mount's connection when the daemon dies.
 *
 * A thread in such a wait outlives SIGKILL, and keeps its process's descriptors and mapped files. So the
 * connection stays open, and the lock's holder may wait for an answer for ever. The watchdog therefore has
 * nothing of the store, and if it is killed too, fs_abort_abandoned() finishes its job. */
#ifndef COPSE_FS_WATCHDOG_H
#define COPSE_FS_WATCHDOG_H

#include <stdbool.h>
#include <sys/types.h>

struct watchdog {
	pid_t process;
	int socket; /* Each process finds it closed when the other has ended. */
};

/* The descriptors that the watchdog is given, in order. */
enum watchdog_fd {
	WATCHDOG_DEVICE, /* Of /dev/fuse. */
	WATCHDOG_SLOTS,  /* The memory of a struct notifier_slots. */
	WATCHDOG_DONE,   /* An eventfd, written whenever a slot is done. */
	WATCHDOG_ABORT,  /* The connection's abort file, or -1. */
	WATCHDOG_FDS,
};

/* Call this before mounting, since the search for the program's libraries may pass the mount point. */
int watchdog_start(struct watchdog *watchdog);
/* Returns once its threads run. The caller keeps its descriptors. */
int watchdog_attach(struct watchdog *watchdog, const int fds[WATCHDOG_FDS]);
/* Have it exit without aborting the connection. Ask to `wait` for that only if no thread of it is blocked. */
void watchdog_stop(struct watchdog *watchdog, bool wait);

#endif
