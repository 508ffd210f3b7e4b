#include "fs/operations.h"

#include <errno.h>

struct request *operation_begin_read(fuse_req_t kernel, fuse_ino_t file, const struct fuse_file_info *info)
{
	struct mount *mount = fuse_req_userdata(kernel);
	struct node *node = nodes_find(&mount->nodes, file);

	if (!node) {
		fuse_reply_err(kernel, ESTALE);
		return NULL;
	}
	node->newborn = false;

	struct request *request = request_new(&mount->requests, kernel);

	request->mount = mount;
	request->node = node;
	request->change.file = node_file(node);
	request->handle = info ? handle_of(info) : NULL;

	struct escape *escape = &mount->escapes[(size_t)request->caller.pid % BOUNCES];

	if (escape->thread == request->caller.pid) {
		request->escaped = request->started < escape->until;
		escape->until = 0;
	}
	return request;
}

struct request *operation_begin(fuse_req_t kernel, fuse_ino_t file, const struct fuse_file_info *info)
{
	struct request *request = operation_begin_read(kernel, file, info);

	if (request)
		cache_note_request(request->mount->cache, request->caller.pid);
	return request;
}

struct request *operation_begin_named(fuse_req_t kernel, fuse_ino_t directory, const char *name)
{
	struct request *request = operation_begin(kernel, directory, NULL);

	if (!request)
		return NULL;
	request->change.name = request_keep_name(request, 0, name);
	if (request->change.name.size && !request->mount->witness)
		return request;
	request_answer(request, request->mount->witness ? -EREMOTE : -ENAMETOOLONG);
	return NULL;
}

struct request *operation_begin_background(struct mount *mount, file_id file)
{
	struct request *request = request_new(&mount->requests, NULL);

	request->mount = mount;
	request->change.file = file;
	request->blind = true;
	return request;
}

bool operation_stat(struct request *request, struct inode *inode)
{
	int error = replica_stat(request->mount->replica, request->change.file, inode);

	if (error)
		request_answer(request, error);
	return !error;
}

/* There is no telling whose a write from a map is. */
static enum lock_status guard_of(struct call *call)
{
	const struct request *request = CONTAINER_OF(call, struct request, call);
	uint64_t handle = request->handle ? request->handle->serial : 0;

	return holders_guard(request->mount->holders, request->mapped ? 0 : request->caller.pid,
			     request->change.file, request->mapped ? ANY_HANDLE : handle);
}

static void changed(struct request *request)
{
	if (request->handle)
		handle_end_write(request->handle);
	request->after_change(request);
}

void operation_change(struct request *request, step *next)
{
	request->call.guard = guard_of;
	request->after_change = next;
	if (request->handle)
		handle_begin_write(request->handle, peer_losses(request->mount->peer));
	request_change(request, changed);
}

uint32_t operation_privileges(const struct request *request)
{
	return request->caller.uid == 0 ? 0 : DROP_PRIVILEGES;
}
