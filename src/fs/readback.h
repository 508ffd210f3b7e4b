/* Checks that the kernel's pages still hold a write that went through them.
 *
 * The kernel copies the bytes into its pages, unlocks those, and only then sends the write. If a page is
 * dropped in between, another thread can read it again without them, and a map would write the old bytes
 * back. Dropping the pages after each such write would not do: the write may keep its last page locked. */
#ifndef COPSE_FS_READBACK_H
#define COPSE_FS_READBACK_H

#include "fs/operations.h"

void readback_install(struct fuse_lowlevel_ops *table);

/* Note that the replica's bytes have been read for the pages that this thread asked for. */
void readback_note_read(struct fs_node *node, pid_t thread, struct span span);
/* Check the node's `cached_write`, once the replica has it. The request's `unchecked` is the part of the
 * write below the file's former end. Runs `next`, with `pages_stale` set if a page lacks the write. */
void readback_check(struct fs_request *request, request_step *next);

#endif
