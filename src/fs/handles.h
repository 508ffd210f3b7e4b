/* Tracks open files and directories: how each may use the kernel's caches, and whether its writes are
 * synced. */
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
	bool direct;                                /* Its reads and writes bypass the page cache. */
	bool writer, mapper, appender, unconfirmed; /* Which counts of its node include it. */
	uint32_t writing;                           /* Its writes that are under way. */
	uint64_t written, synced; /* Its writes that have ended, and those known to be durable. */
	uint32_t losses;     /* peer_losses() at its first unsynced write, or when it last reported a loss. */
	bool loss_to_report; /* See handles_note_loss(). */
	uint32_t purges_generation; /* The node's cache generation that its open dropped, or 0. */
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
/* The caller then frees the node if it is unused. */
void handle_close(struct handle *handle);
void handles_clear(struct handles *handles);

/* For the reply to the handle's open: how it may use the kernel's caches. */
struct fuse_file_info handle_file_info(struct handle *handle);
/* The handle that a later request names. That request proves that the kernel has finished the open. */
struct handle *handle_from_info(const struct fuse_file_info *info);

/* Note that the reply to the handle's open will set the kernel's size of the file. */
void handle_note_resize(struct handle *handle);
void handle_begin_write(struct handle *handle, uint32_t losses);
void handle_end_write(struct handle *handle);
/* Have each handle that is open on the file report a loss, whether or not it has written. */
void handles_note_loss(struct handles *handles, file_id file);
/* Returns -EIO, once, if the handle's writes may be among those that the volume has lost. */
int handle_report_loss(struct handle *handle, uint32_t losses);

#endif
