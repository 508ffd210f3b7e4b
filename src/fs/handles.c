/* Implements handles, and keeps their counts in each node. */
#include "fs/handles.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>

struct handle *handles_open(struct handles *handles, struct fs_node *node, int flags)
{
	struct handle *handle = allocate(sizeof(*handle));
	int access = flags & O_ACCMODE;

	handle->node = node;
	handle->serial = ++handles->serial;
	handle->reader = access != O_WRONLY;
	/* The page cache would split an append at page boundaries, and put it where it guesses the end to
	 * be. */
	handle->direct = access == O_WRONLY || (access == O_RDWR && (flags & O_APPEND));
	handle->writer = access != O_RDONLY;
	handle->mapper = access == O_RDWR && (!handle->direct || handles->direct_maps);
	handle->appender = access == O_WRONLY && (flags & O_APPEND);
	node->opens++;
	node->writers += handle->writer;
	node->mappers += handle->mapper;
	node->appenders += handle->appender;
	node->readers += handle->reader;
	LIST_INSERT_HEAD(&handles->all, handle, link);
	return handle;
}

void handle_close(struct handle *handle)
{
	struct fs_node *node = handle->node;

	node->opens--;
	node->readers -= handle->reader;
	node->writers -= handle->writer;
	node->mappers -= handle->mapper;
	node->appenders -= handle->appender;
	node->unconfirmed_opens -= handle->unconfirmed;
	if (!node->mappers)
		overwrites_forget(&node->overwrites, WHOLE_FILE);
	LIST_REMOVE(handle, link);
	free(handle);
}

void handles_clear(struct handles *handles)
{
	struct handle *handle, *next;

	LIST_FOREACH_SAFE (handle, &handles->all, link, next)
		handle_close(handle);
}

struct fuse_file_info handle_file_info(struct handle *handle)
{
	const struct fs_node *node = handle->node;
	struct fuse_file_info info = {
		.fh = (uintptr_t)handle, .direct_io = handle->direct, .keep_cache = true};
	bool stale = node->cache_generation != node->purged_generation;

	if (node->directory) {
		/* Another handle may still be putting an old listing into the cache. */
		info.cache_readdir = !stale || node->opens == 1;
		info.keep_cache = !(stale && info.cache_readdir);
	} else if (handle->reader) {
		info.keep_cache = !stale && !node->invalidations;
	}
	handle->purges_generation = stale && !info.keep_cache ? node->cache_generation : 0;
	return info;
}

struct handle *handle_from_info(const struct fuse_file_info *info)
{
	struct handle *handle = (struct handle *)(uintptr_t)info->fh;

	if (handle->purges_generation)
		handle->node->purged_generation = handle->purges_generation;
	handle->purges_generation = 0;
	handle->node->unconfirmed_opens -= handle->unconfirmed;
	handle->unconfirmed = false;
	return handle;
}

void handle_note_resize(struct handle *handle)
{
	handle->node->unconfirmed_opens += !handle->unconfirmed;
	handle->unconfirmed = true;
}

static bool has_unsynced_writes(const struct handle *handle)
{
	return handle->writing || handle->written > handle->synced;
}

void handle_begin_write(struct handle *handle, uint32_t losses)
{
	if (!has_unsynced_writes(handle))
		handle->losses = losses;
	handle->writing++;
}

void handle_end_write(struct handle *handle)
{
	handle->writing--;
	handle->written++;
}

void handles_note_loss(struct handles *handles, file_id file)
{
	struct handle *handle;

	LIST_FOREACH (handle, &handles->all, link)
		handle->loss_to_report |= fs_node_file(handle->node) == file;
}

int handle_report_loss(struct handle *handle, uint32_t losses)
{
	bool lost = handle->loss_to_report || (has_unsynced_writes(handle) && handle->losses != losses);

	handle->loss_to_report = false;
	handle->losses = losses;
	return lost ? -EIO : 0;
}
