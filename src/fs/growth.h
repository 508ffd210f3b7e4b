/* Raises the kernel's size of an open file that another host has grown. Maps, splice and copy_file_range
 * trust that size without asking, and no invalidation changes it. docs/caching.md has the rules. */
#ifndef COPSE_FS_GROWTH_H
#define COPSE_FS_GROWTH_H

#include "copse/core/replica/replica.h"
#include "fs/fs_nodes.h"
#include "fs/notifier.h"

struct growths {
	struct fs_nodes *nodes;
	struct notifier *notifier;
	struct replica *replica;
	LIST_HEAD(, growth) all;
};

/* Call this only after the notifier has stopped. */
void growths_clear(struct growths *growths);

/* Note that a reply tells the kernel this size. The kernel may discard the reply, unless it is `certain`. */
void growth_note_attributes(struct fs_node *node, uint64_t size, bool certain);
/* Note that a reply makes the kernel take this size, even over a notification that comes a little later. */
void growth_note_forced(struct growths *growths, struct fs_node *node, uint64_t size);
/* Note that a read has come back short and ends here, or that a reply has shown only this much of the
 * file. */
void growth_note_lower_end(struct fs_node *node, uint64_t end);
/* Note that the kernel has sent a write that ends here, or is told that such a write has succeeded. */
void growth_note_write(struct fs_node *node, uint64_t end);
void growth_note_written(struct fs_node *node, uint64_t end);

/* Queue a check of whether the file is longer than the kernel believes. This does not read the replica. */
void growth_check(struct growths *growths, struct fs_node *node, uint64_t ticket);
/* Have a queued check raise the size at once, even if the file was truncated lately. */
void growth_expedite(struct fs_node *node);
/* Whether the kernel's size is surely `node->reach` or more, once growth_done() holds. */
bool growth_certain(const struct fs_node *node);

/* These do for sizes what kernel_cache_run() and kernel_cache_deadline() do for invalidations. */
bool growths_run(struct growths *growths);
usec growths_deadline(const struct growths *growths);
/* Take back and free a size notification that the notifier has finished. */
void growths_collect(struct growths *growths, struct notification *notification);

/* Whether the checks up to this ticket are over, apart from one that is postponed after a truncation. */
bool growth_done(const struct fs_node *node, uint64_t ticket);
/* Whether the checks of all files up to this ticket are over. Postponed checks are expedited, and count
 * too. */
bool growths_done(struct growths *growths, uint64_t ticket);
/* Whether a read of pages that ends at `end` can wait for growth_done() without blocking the notification. */
bool growth_read_may_wait(const struct fs_node *node, uint64_t end);
/* Whether a notification may have left the page at this offset blank: in the kernel's cache, but not read. */
bool growth_page_blank(const struct fs_node *node, uint64_t offset);

#endif
