/* Tells the kernel to drop what it has cached. Dropping pages or names takes locks that a request may hold
 * while it waits for the daemon, so threads that hold nothing do it. */
#ifndef COPSE_FS_NOTIFIER_H
#define COPSE_FS_NOTIFIER_H

#include "copse/core/util/base.h"
#include "fs/span.h"

#include <bsd/sys/queue.h>

enum notification_kind {
	NOTIFICATION_PAGES, /* Those of a file's `span`. */
	NOTIFICATION_NAMES, /* Some of a directory's. */
	NOTIFICATION_SIZE,  /* Raises a file's size, which is `span.from` or more, to `span.to`. */
	NOTIFICATION_KINDS,
};

struct stale_name {
	STAILQ_ENTRY(stale_name) link;
	bool recheck;      /* It is still right, so a kernel that can should only look it up again. */
	bool missing;      /* The outcome: the kernel had no such name. */
	file_id directory; /* The maker's, as is `moves`. */
	uint32_t moves;
	size_t size;
	char text[];
};

struct notification {
	enum notification_kind kind;
	file_id file;
	STAILQ_HEAD(, stale_name) names;
	struct span span;
	uint64_t ticket; /* Its maker's. */

	/* The notifier's, from its posting until it is collected. */
	STAILQ_ENTRY(notification) link;
	bool begun, done, withdrawn, storing;
};

struct notification *notification_new(enum notification_kind kind, file_id file, uint64_t ticket);
struct stale_name *notification_add_name(struct notification *notification, struct slice name, bool recheck);
void notification_free(struct notification *notification); /* NULL is harmless. */

struct notifier;

/* `device` is the mount's descriptor of /dev/fuse. */
int notifier_start(struct notifier **result, int device);
/* Begin no more notices. Those under way end once the requests in their way are answered. */
void notifier_stop(struct notifier *notifier);
bool notifier_stopped(struct notifier *notifier);
/* Once it has stopped. The notices remain their makers'. */
void notifier_free(struct notifier *notifier);

/* Drop a file's attributes and ACLs, from this thread. -ENOENT if the kernel has no such inode. */
int notifier_drop_attributes(struct notifier *notifier, file_id file);

void notifier_post(struct notifier *notifier, struct notification *notification);
/* Wait a short while for a posted notice to reach the kernel. It need not be done on return. */
void notifier_await_start(struct notifier *notifier, const struct notification *notification);
/* Make sure that a posted notice of a size does not raise it after this returns. */
void notifier_withdraw(struct notifier *notifier, struct notification *notification);
/* A notice that is done, or NULL. */
struct notification *notifier_collect(struct notifier *notifier);
/* An eventfd that rises when there is one to collect. The caller reads it. */
int notifier_eventfd(const struct notifier *notifier);

#define NOTIFIER_THREADS 4 /* Of each kind, so that one stalled file holds up no other. */

/* List the directories for whose locks threads have been waiting, and return how many. */
size_t notifier_stuck(struct notifier *notifier, file_id directories[NOTIFIER_THREADS]);

#endif
