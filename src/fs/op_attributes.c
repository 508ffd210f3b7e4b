/* Implements getattr, setattr and statfs. */
#include "fs/op_attributes.h"

#include "copse/core/peer/status.h"
#include "fs/fs_clock.h"

#include <errno.h>
#include <string.h>
#include <sys/statvfs.h>
#include <unistd.h>

#define SECTOR_BYTES 512              /* The unit of st_blocks. */
#define BLOCK_BYTES 4096              /* The unit of statfs(2). */
#define PREFERRED_IO_BYTES (64 * KIB) /* Few requests, in buffers that malloc need not map. */
#define STALE_WALK_TIME SECONDS(1)    /* Long enough, since the rest of a path walk follows at once. */

static struct timespec timespec_of(struct walltime time)
{
	return (struct timespec){.tv_sec = time.seconds, .tv_nsec = time.nanoseconds};
}

static struct walltime walltime_of(struct timespec time)
{
	return (struct walltime){.seconds = time.tv_sec, .nanoseconds = time.tv_nsec};
}

/* The node's `zeros_read`, rounded up to a power of two so that the attributes seldom change. */
static uint64_t zeros_shown(const struct fs_node *node)
{
	uint64_t shown = node->zeros_read ? 1 : 0;

	while (shown < node->zeros_read)
		shown *= 2;
	return shown;
}

/* The kernel does not tell when a map dirties a page, so any page of a hole that it has read may be dirty.
 * Such pages count as allocated, since tar and others skip a file that has no blocks. */
static uint64_t bytes_allocated(const struct mount *mount, const struct inode *inode)
{
	const struct fs_node *node =
		inode->allocated < inode->size ? fs_nodes_find(&mount->nodes, inode->id) : NULL;

	return node && node->mappers ? LESSER(inode->allocated + zeros_shown(node), inode->size)
				     : inode->allocated;
}

void op_attributes_note_pages(struct mount *mount, struct fs_node *node, struct slice pages)
{
	uint64_t shown = zeros_shown(node);
	size_t page = (size_t)getpagesize();

	for (size_t at = 0; at < pages.size; at += page) {
		const uint8_t *bytes = pages.data + at;

		if (!bytes[0] && !memcmp(bytes, bytes + 1, LESSER(page, pages.size - at) - 1))
			node->zeros_read += page;
	}
	if (node->mappers && node->zeros_read > shown)
		kernel_cache_drop_attributes(mount->cache, node);
}

void op_attributes_note_mapper(struct mount *mount, struct fs_node *node)
{
	if (node->mappers == 1 && node->zeros_read)
		kernel_cache_drop_attributes(mount->cache, node);
}

struct stat op_attributes_stat(const struct mount *mount, const struct inode *inode)
{
	const struct fs_options *options = &mount->options;

	return (struct stat){
		.st_ino = inode->id,
		.st_mode = inode->mode,
		.st_nlink = inode_nlink(inode),
		.st_uid = options->has_owner ? options->owner_uid : inode->uid,
		.st_gid = options->has_owner ? options->owner_gid : inode->gid,
		.st_rdev = inode->rdev,
		.st_size = (off_t)inode->size,
		.st_blksize = PREFERRED_IO_BYTES,
		.st_blocks = (blkcnt_t)((bytes_allocated(mount, inode) + SECTOR_BYTES - 1) / SECTOR_BYTES),
		.st_atim = timespec_of(inode->atime),
		.st_mtim = timespec_of(inode->mtime),
		.st_ctim = timespec_of(inode_ctime(inode)),
	};
}

struct fuse_entry_param op_attributes_entry(struct mount *mount, struct fs_node *directory,
					    const struct inode *inode)
{
	struct fs_node *node = fs_nodes_get(&mount->nodes, inode->id, inode->mode);

	if (node->lookups++ == 0 && !node->opens) {
		node->kernel_size_min = inode->size;
		possible_sizes_set(&node->sizes, inode->size);
	}
	node->looked_up_at = fs_now();
	node->lost_name = false;
	return (struct fuse_entry_param){
		.ino = inode->id,
		.attr = op_attributes_stat(mount, inode),
		.attr_timeout = kernel_cache_grant_attributes(mount->cache, node, inode),
		.entry_timeout = S_ISLNK(inode->mode) && !mount->callers_visible
					 ? 0
					 : kernel_cache_grant_name(directory, node),
	};
}

static void reply_attributes(struct fs_request *request, bool cacheable)
{
	struct inode inode;

	if (!operation_stat(request, &inode))
		return;

	struct stat attributes = op_attributes_stat(request->mount, &inode);
	double timeout = kernel_cache_grant_attributes(request->mount->cache, request->node, &inode);

	if (!cacheable) {
		kernel_cache_force_size(request->mount->cache, request->node, inode.size);
	} else if (inode.size > request->size_at_ticket &&
		   !growth_done(request->node, kernel_cache_ticket(request->mount->cache))) {
		/* The kernel may discard this reply and still pass it on, so it shows no more than a map can
		 * reach: the size that the request has waited for. */
		attributes.st_size = (off_t)request->size_at_ticket;
		growth_note_lower_end(request->node, request->size_at_ticket);
		timeout = 0;
	}
	fuse_reply_attr(request->fuse_req, &attributes, cacheable ? timeout : 0);
	fs_request_end(request);
}

/* The kernel asks for attributes before it reads a file or walks through a directory. After the reply it
 * trusts the pages and names that it has. */
static void get_attributes(struct fs_request *request)
{
	struct mount *mount = request->mount;
	struct fs_node *node = request->node;
	pid_t thread = request->caller.pid;
	bool clean = kernel_cache_node_clean(node, request->ticket);

	if (fs_request_defer_unless(request, clean, get_attributes))
		return;
	if (!clean && node->directory)
		mount->stale_walks[(size_t)thread % THREAD_SLOTS] =
			(struct stale_walk){thread, fs_now() + STALE_WALK_TIME};
	reply_attributes(request, true);
}

static void begin_get_attributes(struct fs_request *request)
{
	struct inode inode;

	if (!operation_stat(request, &inode))
		return;
	request->size_at_ticket = inode.size;
	request->ticket = kernel_cache_ticket(request->mount->cache);
	get_attributes(request);
}

static void on_getattr(fuse_req_t fuse_req, fuse_ino_t file, struct fuse_file_info *info)
{
	struct fs_request *request = operation_begin(fuse_req, file, NULL);

	(void)info;
	if (!request)
		return;
	/* The caller may have come by a stale name, so make it walk the path again. An fstat cannot walk
	 * again, but it needs an open handle. */
	if (request->after_stale_walk && !request->node->opens &&
	    (request->node->lost_name || kernel_cache_name_stale(request->mount->cache, request->node))) {
		fs_request_reply(request, -ESTALE);
		return;
	}
	fs_request_then(request, begin_get_attributes);
}

/* The kernel applies this reply even over a later invalidation, so it must not be cached. */
static void set_attributes_done(struct fs_request *request)
{
	if (request->result)
		fs_request_reply_result(request);
	else
		reply_attributes(request, false);
}

static void set_attributes(struct fs_request *request)
{
	const struct fs_options *options = &request->mount->options;
	struct change *change = &request->change;

	/* Copying a file gives it the owner that is shown, which must not replace the one that others see. */
	if (options->has_owner && change->uid == options->owner_uid)
		change->flags &= ~SET_UID;
	if (options->has_owner && change->gid == options->owner_gid)
		change->flags &= ~SET_GID;
	operation_change(request, set_attributes_done);
}

static uint32_t flags_to_set(int wanted)
{
	uint32_t flags = 0;

	flags |= wanted & FUSE_SET_ATTR_MODE ? SET_MODE : 0;
	flags |= wanted & FUSE_SET_ATTR_UID ? SET_UID : 0;
	flags |= wanted & FUSE_SET_ATTR_GID ? SET_GID : 0;
	flags |= wanted & FUSE_SET_ATTR_SIZE ? SET_SIZE : 0;
	if (wanted & FUSE_SET_ATTR_ATIME)
		flags |= wanted & FUSE_SET_ATTR_ATIME_NOW ? SET_ATIME_NOW : SET_ATIME;
	if (wanted & FUSE_SET_ATTR_MTIME)
		flags |= wanted & FUSE_SET_ATTR_MTIME_NOW ? SET_MTIME_NOW : SET_MTIME;
	return flags;
}

static void on_setattr(fuse_req_t fuse_req, fuse_ino_t file, struct stat *values, int wanted,
		       struct fuse_file_info *info)
{
	struct fs_request *request = operation_begin(fuse_req, file, info);

	if (!request)
		return;

	struct change *change = &request->change;

	change->kind = CHANGE_SET;
	change->flags = flags_to_set(wanted);
	change->mode = values->st_mode & ALLPERMS;
	change->uid = values->st_uid;
	change->gid = values->st_gid;
	change->length = values->st_size;
	if (change->flags & SET_ATIME)
		change->atime = walltime_of(values->st_atim);
	if (change->flags & SET_MTIME)
		change->mtime = walltime_of(values->st_mtim);
	fs_request_then(request, set_attributes);
}

/* This never waits, since tools call it to learn whether a mount is alive. A volume has no limit on files but
 * its room, so each free block counts as one free file. df(1) hides a file system that has no blocks. */
static void on_statfs(fuse_req_t fuse_req, fuse_ino_t file)
{
	const struct mount *mount = fuse_req_userdata(fuse_req);
	const struct fs_node *node = fs_nodes_find(&mount->nodes, file);
	/* With no file, the founder's policy applies. */
	struct volume_space space =
		status_of_space(mount->peer, node && peer_readable(mount->peer) ? fs_node_file(node) : 0);
	uint64_t used = (space.bytes + BLOCK_BYTES - 1) / BLOCK_BYTES, available = space.free / BLOCK_BYTES;

	fuse_reply_statfs(fuse_req, &(struct statvfs){.f_bsize = BLOCK_BYTES,
						      .f_frsize = BLOCK_BYTES,
						      .f_blocks = GREATER(used + available, 1),
						      .f_bfree = available,
						      .f_bavail = available,
						      .f_files = GREATER(space.files + available, 1),
						      .f_ffree = available,
						      .f_namemax = FILE_NAME_MAX});
}

void op_attributes_install(struct fuse_lowlevel_ops *table)
{
	table->getattr = on_getattr;
	table->setattr = on_setattr;
	table->statfs = on_statfs;
}
