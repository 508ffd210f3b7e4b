/* Open files and directories. */
#ifndef COPSE_FS_HANDLES_H
#define COPSE_FS_HANDLES_H

#include "fs/fs_nodes.h"

#include <bsd/sys/queue.h>
#include <fuse_lowlevel.h>

struct handle {
	LIST_ENTRY(handle) link;
	struct fs_node *node;
	uint64_t serial;                            /* From 1; never used again. */
	bool reader;                                /* It can use cached pages, or a cached listing. */
	bool direct;                                /* Its reads and writes bypass them. */
	bool writer, mapper, appender, unconfirmed; /* It is counted as such in its node. */
	uint32_t writing;                           /* Its writes that are under way. */
	uint64_t written, synced; /* Those that have ended, and those known to be durable. */
	uint32_t losses; /* peer_losses() at its first unsynced write, or when it last reported one. */
	uint32_t purges_generation; /* The edition of the node that its open cleared out, or 0. */
	uint64_t listing_end;       /* The last cookie that the listing under way shows, or 0. */
};

/* Zeroed, it is empty. */
struct handles {
	LIST_HEAD(, handle) all;
	uint64_t serial;
	bool direct_maps; /* The kernel lets a direct handle have a shared map. */
};

/* `flags` are those of open(2). */
struct handle *handles_open(struct handles *handles, struct fs_node *node, int flags);
/* The caller tidies the node. */
void handle_close(struct handle *handle);
void handles_clear(struct handles *handles);

/* For the reply to its open: how it may use the kernel's caches. */
struct fuse_file_info handle_file_info(struct handle *handle);
/* The handle of a later request, which proves that the kernel has finished opening it. */
struct handle *handle_from_info(const struct fuse_file_info *info);

/* The reply to its open will set the kernel's size of the file. */
void handle_note_resize(struct handle *handle);
void handle_begin_write(struct handle *handle, uint32_t losses);
void handle_end_write(struct handle *handle);
/* -EIO, once, if its writes may be among those that the volume has lost. */
int handle_report_loss(struct handle *handle, uint32_t losses);

#endif
