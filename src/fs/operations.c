/* Implements the steps that begin, defer and carry out any FUSE operation. */
#include "fs/operations.h"

#include "fs/fs_clock.h"

#include <errno.h>
#include <fcntl.h>

/* The kernel sends few background requests at once. If all of them were deferred, the notifier might wait for
 * one that the kernel cannot send. */
#define BACKGROUND_DEFER_MAX MILLISECONDS(250)

struct fs_request *operation_begin_read(fuse_req_t fuse_req, fuse_ino_t file,
					const struct fuse_file_info *info)
{
	struct mount *mount = fuse_req_userdata(fuse_req);
	struct fs_node *node = fs_nodes_find(&mount->nodes, file);

	if (!node) {
		fuse_reply_err(fuse_req, ESTALE);
		return NULL;
	}
	node->just_created = false;

	struct fs_request *request = fs_request_new(&mount->requests, fuse_req);

	request->mount = mount;
	request->node = node;
	request->change.file = fs_node_file(node);
	request->handle = info ? handle_from_info(info) : NULL;

	struct stale_walk *stale_walk = &mount->stale_walks[(size_t)request->caller.pid % THREAD_SLOTS];

	if (stale_walk->thread == request->caller.pid) {
		request->after_stale_walk = request->started < stale_walk->until;
		stale_walk->until = 0;
	}
	return request;
}

struct fs_request *operation_begin(fuse_req_t fuse_req, fuse_ino_t file, const struct fuse_file_info *info)
{
	struct fs_request *request = operation_begin_read(fuse_req, file, info);

	if (request)
		kernel_cache_note_request(request->mount->cache, request->caller.pid);
	return request;
}

struct fs_request *operation_begin_named(fuse_req_t fuse_req, fuse_ino_t directory, const char *name)
{
	struct fs_request *request = operation_begin(fuse_req, directory, NULL);

	if (!request)
		return NULL;
	request->change.name = fs_request_keep_name(request, 0, name);
	if (request->change.name.size && request->mount->role->has_files)
		return request;
	fs_request_reply(request, request->mount->role->has_files ? -ENAMETOOLONG : -EREMOTE);
	return NULL;
}

struct fs_request *operation_begin_background(struct mount *mount, file_id file)
{
	struct fs_request *request = fs_request_new(&mount->requests, NULL);

	request->mount = mount;
	request->change.file = file;
	request->ignores_replica = true;
	return request;
}

bool operation_stat(struct fs_request *request, struct inode *inode)
{
	int error = replica_stat(request->mount->replica, request->change.file, inode);

	if (error)
		fs_request_reply(request, error);
	return !error;
}

/* A writeback does not say who wrote to the map, so every lock on the file guards it. */
static enum lock_status lock_guard(struct call *call)
{
	const struct fs_request *request = CONTAINER_OF(call, struct fs_request, call);
	uint64_t handle = request->handle ? request->handle->serial : 0;

	return lock_holders_worst_status(request->mount->holders,
					 request->writeback ? 0 : request->caller.pid, request->change.file,
					 request->writeback ? ANY_HANDLE : handle);
}

static void fsync_done(struct fs_request *request)
{
	struct mount *mount = request->mount;

	if (!request->result)
		unsynced_directories_note_sync(&mount->unsynced_directories, request->directory_changes,
					       peer_losses(mount->peer));
	request->after_fsync(request);
}

void operation_fsync(struct fs_request *request, request_step *next)
{
	request->directory_changes = request->mount->unsynced_directories.changes;
	request->after_fsync = next;
	fs_request_fsync(request, fsync_done);
}

static void note_changed_directory(const struct fs_request *request, const struct fs_node *node)
{
	struct mount *mount = request->mount;

	if (node && node->directory &&
	    unsynced_directories_add(&mount->unsynced_directories, fs_node_file(node), request->losses,
				     peer_losses(mount->peer)))
		operation_fsync(operation_begin_background(mount, TOP_DIRECTORY), fs_request_reply_result);
}

static void change_done(struct fs_request *request)
{
	if (request->handle)
		handle_end_write(request->handle);
	if (!request->result) {
		note_changed_directory(request, request->node);
		note_changed_directory(request, request->from_node);
	}
	request->after_change(request);
}

void operation_change(struct fs_request *request, request_step *next)
{
	request->call.guard = lock_guard;
	request->after_change = next;
	request->losses = peer_losses(request->mount->peer);
	if (request->handle)
		handle_begin_write(request->handle, request->losses);
	fs_request_change(request, change_done);
}

uint32_t operation_privileges(const struct fs_request *request)
{
	return request->caller.uid == 0 ? 0 : DROP_PRIVILEGES;
}

bool operation_defer_briefly(struct fs_request *request, bool clean, request_step *again)
{
	if (!clean && !request->let_through_at)
		request->let_through_at = fs_now() + BACKGROUND_DEFER_MAX;
	return fs_request_defer_unless(request, clean, again);
}

bool operation_defer_until_clean(struct fs_request *request, request_step *again)
{
	bool clean = kernel_cache_node_clean(request->node, request->ticket);

	return request->flags & O_DIRECT ? operation_defer_briefly(request, clean, again)
					 : fs_request_defer_unless(request, clean, again);
}
