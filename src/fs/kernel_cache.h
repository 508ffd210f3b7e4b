/* Keeps the kernel's caches true to the replica: decides what the kernel may keep, and what it must drop at
 * each change. docs/caching.md tells why this shows changes in causal order and cannot deadlock.
 *
 * Each queued invalidation has a ticket, which is a rising number. A request takes the latest ticket and
 * waits until its node is clean, which means that the invalidations up to that ticket are done. */
#ifndef COPSE_FS_KERNEL_CACHE_H
#define COPSE_FS_KERNEL_CACHE_H

#include "copse/core/replica/replica.h"
#include "fs/fs_nodes.h"
#include "fs/growth.h"
#include "fs/notifier.h"

struct kernel_cache;

struct kernel_cache *kernel_cache_new(struct fs_nodes *nodes, struct notifier *notifier,
				      struct replica *replica);
/* Call this only after the notifier has stopped. */
void kernel_cache_free(struct kernel_cache *cache);

/* These return the seconds for which the kernel may cache what a reply is about to tell it. */
double kernel_cache_grant_attributes(struct kernel_cache *cache, struct fs_node *node,
				     const struct inode *inode);
double kernel_cache_grant_name(const struct fs_node *directory, struct fs_node *node);
double kernel_cache_grant_negative_entry(struct fs_node *directory, struct slice name);

/* Whether the kernel's copy of the node may have been stale when it made a request at `since`. That is so if
 * other peers changed it shortly before or after, if invalidations are pending, or if it is a proxy inode. */
bool kernel_cache_may_be_stale(const struct fs_node *node, usec since);

/* Call one of these for each request: the first for a read of pages, and the second for any other, which
 * shows that its thread has ended such a read. The first returns whether the read is a read-ahead, whose
 * failure no program sees. */
bool kernel_cache_note_read(struct kernel_cache *cache, const struct fs_node *node, pid_t thread,
			    struct span span);
void kernel_cache_note_request(struct kernel_cache *cache, pid_t thread);
/* Call for a read that found the file to end at `end`. If this returns true the read must fail, because the
 * kernel would pad it with zeros that the file never had. The kernel then reads once more. */
bool kernel_cache_refuses_short_read(struct kernel_cache *cache, struct fs_node *node, uint64_t end,
				     bool read_ahead);

/* Note a write through the kernel's pages. A page that it covers in part may stay blank: cached, but not
 * read. */
void kernel_cache_note_write(struct kernel_cache *cache, struct fs_node *node, struct span span);

/* These take the callbacks of struct observer. They do not read the replica. */
void kernel_cache_file_changed(struct kernel_cache *cache, file_id file, uint64_t length, bool own);
void kernel_cache_file_overwritten(struct kernel_cache *cache, file_id file, struct span span);
void kernel_cache_entry_changed(struct kernel_cache *cache, file_id directory, struct slice name, file_id was,
				file_id now, bool own);

/* Whether the kernel may have any pages of the file, and whether a map may have dirtied some. */
bool kernel_cache_has_pages(const struct fs_node *node);
bool kernel_cache_has_dirty_pages(const struct fs_node *node);

/* Drop pages after a change by this peer that the kernel could not follow. The kernel writes dirty pages back
 * first. */
void kernel_cache_drop_pages(struct kernel_cache *cache, struct fs_node *node, struct span span);
/* Drop pages in the same way, and have their writeback leave these bytes out. */
void kernel_cache_drop_overwritten(struct kernel_cache *cache, struct fs_node *node, struct span span);
void kernel_cache_drop_name(struct kernel_cache *cache, struct fs_node *directory, struct slice name);
void kernel_cache_drop_attributes(struct kernel_cache *cache, struct fs_node *node);
/* Have the kernel look the name up again, and keep it if it is right. If `moved` is not NULL and the kernel
 * has the name, the move of that directory counts as followed. */
void kernel_cache_recheck_name(struct kernel_cache *cache, struct fs_node *directory, struct slice name,
			       const struct fs_node *moved);

/* Raise the kernel's size of an open file if it is too small. The replica must be readable. */
void kernel_cache_check_size(struct kernel_cache *cache, struct fs_node *node);
/* Calls growth_note_forced(). */
void kernel_cache_force_size(struct kernel_cache *cache, struct fs_node *node, uint64_t size);

/* Start the invalidations that are due and note those that are done. The replica must be readable.
 * Returns false, for a bounded time, while no reply may show the replica. */
bool kernel_cache_run(struct kernel_cache *cache);
/* When to call kernel_cache_run() again at the latest. Also call it when the notifier's eventfd is
 * readable. */
usec kernel_cache_deadline(const struct kernel_cache *cache);

/* The latest ticket, which stands for all invalidations that have been queued so far. */
uint64_t kernel_cache_ticket(const struct kernel_cache *cache);
/* The ticket of the oldest invalidation of a node's pages or names that is not done, or UINT64_MAX. */
uint64_t kernel_cache_oldest_ticket(const struct fs_node *node);
/* Whether one node's invalidations up to this ticket are done. */
bool kernel_cache_node_clean(const struct fs_node *node, uint64_t ticket);
/* Whether the invalidations of all files' pages and sizes up to this ticket are done. Expedites those that
 * were postponed. */
bool kernel_cache_pages_clean(struct kernel_cache *cache, uint64_t ticket);
/* Whether the invalidations of names up to this ticket are done in all directories but `except`. */
bool kernel_cache_names_clean(const struct kernel_cache *cache, uint64_t ticket,
			      const struct fs_node *except);
/* Whether the kernel may still reach the node by a name that it has lost. */
bool kernel_cache_name_stale(const struct kernel_cache *cache, struct fs_node *node);

#endif
