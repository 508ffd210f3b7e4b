/* Sends the kernel notifications that make it drop what it has cached. Dropping pages or names takes locks
 * that a request may hold while it waits for the daemon, so the threads of watchdog.h send them. */
#ifndef COPSE_FS_NOTIFIER_H
#define COPSE_FS_NOTIFIER_H

#include "copse/core/util/base.h"
#include "fs/span.h"

#include <bsd/sys/queue.h>

enum notification_kind {
	NOTIFICATION_PAGES, /* Drops the pages of a file's `span`. */
	NOTIFICATION_NAMES, /* Drops some of a directory's names. */
	NOTIFICATION_SIZE,  /* Raises a file's size, which is `span.from` or more, to `span.to`. */
	NOTIFICATION_KINDS,
};

struct stale_name {
	STAILQ_ENTRY(stale_name) link;
	bool recheck;      /* The name is still right, so a kernel that can should only look it up again. */
	bool missing;      /* The outcome: the kernel had no such name. */
	file_id directory; /* This and `moves` are for the creator's use: a moved directory, or 0. */
	uint32_t moves;
	size_t size;
	char text[];
};

struct notification {
	enum notification_kind kind;
	file_id file;
	STAILQ_HEAD(, stale_name) names;
	struct span span;
	uint64_t ticket; /* For the creator's use. */

	/* The rest belongs to the notifier, from posting until collection. */
	STAILQ_ENTRY(notification) link;
	bool done, withdrawn;
};

struct notification *notification_new(enum notification_kind kind, file_id file, uint64_t ticket);
struct stale_name *notification_add_name(struct notification *notification, struct slice name, bool recheck);
void notification_free(struct notification *notification); /* NULL is harmless. */

struct notifier;

/* Call this before mounting. */
int notifier_new(struct notifier **result);
/* `device` is the mount's descriptor of /dev/fuse, and `abort_fd` is as in connection.h. */
int notifier_start(struct notifier *notifier, int device, int abort_fd);
/* Begin no more notifications. Those under way end once the requests that block them are answered. */
void notifier_stop(struct notifier *notifier);
bool notifier_stopped(struct notifier *notifier);
/* The notifications are their creators' to free. */
void notifier_free(struct notifier *notifier);

/* Drop a file's attributes and ACLs, from this thread. -ENOENT if the kernel has no such inode. */
int notifier_drop_attributes(struct notifier *notifier, file_id file);

void notifier_post(struct notifier *notifier, struct notification *notification);
/* Wait a short while for a posted notification to reach the kernel. It need not be done on return. */
void notifier_await_start(struct notifier *notifier, const struct notification *notification);
/* Make sure that a posted size notification does not raise the size after this returns. */
void notifier_withdraw(struct notifier *notifier, struct notification *notification);
/* Returns a notification that is done, or NULL. */
struct notification *notifier_collect(struct notifier *notifier);
/* Whenever this descriptor is readable, call notifier_on_done(). There may then be some to collect. */
int notifier_done_fd(const struct notifier *notifier);
void notifier_on_done(struct notifier *notifier);
/* A descriptor that becomes readable if the threads are killed, after which no notification is sent. */
int notifier_lost_fd(const struct notifier *notifier);

#define NOTIFIER_THREADS 4 /* For each kind, so that one stalled file delays no other. */

/* List the directories for whose locks threads have been waiting, and return how many. */
size_t notifier_stuck(struct notifier *notifier, file_id directories[NOTIFIER_THREADS]);

#endif
