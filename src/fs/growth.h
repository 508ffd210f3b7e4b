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

/* After the notifier has stopped. */
void growths_clear(struct growths *growths);

/* A reply tells the kernel this size. It may discard that, unless the reply is `certain`. */
void growth_note_attributes(struct fs_node *node, uint64_t size, bool certain);
/* A reply makes it take this size, even over a notice that comes a little later. */
void growth_note_forced(struct growths *growths, struct fs_node *node, uint64_t size);
/* A read has come back short and ends here, or a reply has shown only this much of the file. */
void growth_note_lower_end(struct fs_node *node, uint64_t end);
/* It has sent a write that ends here, or is told that such a write has succeeded. */
void growth_note_write(struct fs_node *node, uint64_t end);
void growth_note_written(struct fs_node *node, uint64_t end);

/* The file may be longer than the kernel believes. This does not read the replica. */
void growth_check(struct growths *growths, struct fs_node *node, uint64_t ticket);
/* Raise its size at once, though the file was truncated lately. */
void growth_expedite(struct fs_node *node);
/* Whether the kernel's size is surely `node->reach` or more, once growth_done() holds. */
bool growth_certain(const struct fs_node *node);

/* As kernel_cache_run() and kernel_cache_deadline(). */
bool growths_run(struct growths *growths);
usec growths_deadline(const struct growths *growths);
/* Take back a notice that is done. */
void growths_collect(struct growths *growths, struct notification *notification);

/* Whether the checks up to this ticket are over, apart from one that is put off after a truncation. */
bool growth_done(const struct fs_node *node, uint64_t ticket);
/* The same for all files. It hurries the checks that were put off, and waits for them too. */
bool growths_done(struct growths *growths, uint64_t ticket);
/* Whether a read of pages that ends at `end` can wait for growth_done() without standing in its way. */
bool growth_read_may_wait(const struct fs_node *node, uint64_t end);
/* Whether a notice may have left the page at this offset unread in the kernel's cache. */
bool growth_page_blank(const struct fs_node *node, uint64_t offset);

#endif
