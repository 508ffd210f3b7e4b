/* Tracks the bytes of a file that were changed other than through this host's page cache, and that the kernel
 * has not read since. A cached page has their old values, so its writeback must leave them out. */
#ifndef COPSE_FS_OVERWRITES_H
#define COPSE_FS_OVERWRITES_H

#include "fs/span.h"

#include <bsd/sys/queue.h>
#include <stdbool.h>
#include <stdint.h>

/* This many overwrites are remembered after their pages were dropped, because Linux 6.1 drops a page without
 * waiting for a writeback that has already copied it. */
#define OVERWRITES_KEPT 256

struct overwrite;

/* Newest first. Zeroed, it is empty. */
LIST_HEAD(overwrites, overwrite);

/* Note that a change which may touch these bytes is under way. Each must be ended. */
struct overwrite *overwrites_begin(struct overwrites *overwrites, struct span span);
/* Note that the change has touched `span`, which may be empty. The invalidation with this ticket drops its
 * pages. */
void overwrite_end(struct overwrite *overwrite, struct span span, uint64_t ticket);

/* Note that the kernel has current values for these bytes. Changes that are under way stay. */
void overwrites_forget(struct overwrites *overwrites, struct span span);
/* Forget the overwrites beyond the newest OVERWRITES_KEPT, if their tickets are below `pending`. */
void overwrites_prune(struct overwrites *overwrites, uint64_t pending);
void overwrites_clear(struct overwrites *overwrites);

/* Whether a change that is under way may touch these bytes. */
bool overwrites_under_way(const struct overwrites *overwrites, struct span span);
/* The first part of `span` that no change has touched. If there is none, it is empty and at the end. */
struct span overwrites_first_gap(const struct overwrites *overwrites, struct span span);

#endif
