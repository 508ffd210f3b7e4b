/* The notifier's threads, which run in the watchdog's process, and the memory that they share with the
 * daemon. Each thread has a slot, and carries out what the daemon puts there. */
#ifndef COPSE_FS_NOTIFIER_THREADS_H
#define COPSE_FS_NOTIFIER_THREADS_H

#include "copse/core/model/change.h"
#include "fs/notifier.h"

#include <semaphore.h>
#include <stdatomic.h>

#define NOTIFIER_SLOTS (NOTIFICATION_KINDS * NOTIFIER_THREADS)
#define SLOT_NAMES 64 /* A notification with more is sent in parts. */

enum raise_state { RAISE_DUE, RAISE_WITHDRAWN, RAISE_BEGUN };

struct slot_name {
	bool recheck, missing; /* As in struct stale_name. */
	uint32_t size;
	char text[FILE_NAME_MAX + 1];
};

struct notifier_slot {
	pid_t thread;
	sem_t filled;
	/* The daemon sets it, and then leaves the plain fields alone until it is cleared. */
	atomic_bool busy;
	_Atomic enum raise_state raise; /* Whichever process first changes it from RAISE_DUE decides. */
	/* The thread's processor time as it set out for the kernel, or NEVER if it has not yet. */
	_Atomic usec entered_at;

	enum notification_kind kind;
	file_id file;
	struct span span;
	uint32_t name_count;
	struct slot_name names[SLOT_NAMES];
};

struct notifier_slots {
	sem_t progressed; /* Above 0 once a slot is done. */
	struct notifier_slot slots[NOTIFIER_SLOTS];
};

/* Takes descriptors as in enum watchdog_fd. Returns once each slot has its thread. */
int notifier_threads_start(int device, int slots_fd, int done_fd);

/* Drop a file's attributes and ACLs, which never blocks. -ENOENT if the kernel has no such inode. */
int notify_drop_attributes(int device, file_id file);

#endif
