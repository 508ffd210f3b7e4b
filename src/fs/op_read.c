/* Implements read, readlink and lseek. */
#include "fs/op_read.h"

#include "fs/fs_clock.h"
#include "fs/op_attributes.h"
#include "fs/readback.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <unistd.h>

/* The most turns of the loop that a flush waits for queued writebacks. Each turn takes a batch of the
 * requests that the kernel has queued. */
#define DRAIN_TURNS_MAX 64
/* The longest that a read waits for a write to its pages. It outlasts a round trip, and is bounded because
 * reads must go on while writes cannot. */
#define WRITE_WAIT_MAX SECONDS(1)

ssize_t op_read_load(struct fs_request *request, file_id file, request_step *again)
{
	struct mount *mount = request->mount;
	ssize_t size = replica_read(mount->replica, file, request->offset, LESSER(request->size, WRITE_MAX),
				    mount->scratch);

	if (size == -EAGAIN)
		fs_request_park(request, again);
	else if (size == -ENOMEDIUM || size == -EIO)
		fs_request_fetch_content(request, file, size == -EIO, again);
	else if (size < 0)
		fs_request_reply(request, (int)size);
	return size;
}

/* Have the kernel write back what maps have dirtied in `span`. Dropping the pages is the only way to. */
static void begin_flush(struct fs_request *request, struct span span)
{
	kernel_cache_drop_pages(request->mount->cache, request->node, span);
	request->ticket = kernel_cache_ticket(request->mount->cache);
	request->attempts = 0;
}

/* Linux 6.1 drops a page without waiting for a writeback that has already copied it. */
static bool awaits_flush(struct fs_request *request, request_step *again)
{
	struct pollfd device = {.fd = fuse_session_fd(request->mount->session), .events = POLLIN};

	if (operation_defer_until_clean(request, again))
		return true;
	if (!request->node->writebacks && (request->attempts++ >= DRAIN_TURNS_MAX || poll(&device, 1, 0) < 1))
		return false;
	fs_request_park(request, again);
	return true;
}

static void reply_read(struct fs_request *request)
{
	fuse_reply_buf(request->fuse_req, (const char *)request->payload.data, request->payload.size);
	fs_request_end(request);
}

/* These pages may refer to data that the file has gained, so the kernel's size must rise before a map shows
 * them. */
static void reply_pages(struct fs_request *request)
{
	struct fs_node *node = request->node;

	if (!operation_defer_briefly(request,
				     growth_done(node, request->ticket) ||
					     !growth_read_may_wait(node, request->span.to),
				     reply_pages))
		reply_read(request);
}

/* Of several short reads under way, the kernel takes its size only from the first to be answered. */
static bool follows_lower_read(const struct fs_request *request)
{
	const struct fs_request *other;

	TAILQ_FOREACH (other, &request->mount->requests.all, link)
		if (other->fills_pages && other->node == request->node && other->offset < request->offset)
			return true;
	return false;
}

static void read_pages(struct fs_request *request)
{
	struct mount *mount = request->mount;
	struct fs_node *node = request->node;

	/* The kernel had copied the pending write into these pages and has dropped them since, so wait for
	 * that write. */
	if (node->cached_write && spans_overlap(node->cached_write->span, request->span) &&
	    fs_now() < request->started + WRITE_WAIT_MAX) {
		fs_request_park(request, read_pages);
		return;
	}

	ssize_t size = op_read_load(request, request->change.file, read_pages);

	if (size < 0)
		return;

	uint64_t end = request->offset + size;

	if (!size && end < node->kernel_size_max && follows_lower_read(request)) {
		fs_request_park(request, read_pages);
		return;
	}
	if (end < request->span.to) {
		if (kernel_cache_refuses_short_read(mount->cache, node, end, request->read_ahead)) {
			fs_request_reply(request, -EIO);
			return;
		}
		growth_note_lower_end(node, end);
	}
	request->payload = slice_of(mount->scratch, size);
	request->ticket = kernel_cache_ticket(mount->cache);
	readback_note_read(node, request->caller.pid, request->span);
	overwrites_forget(&node->overwrites, request->span);
	op_attributes_note_pages(mount, node, request->payload);
	reply_pages(request);
}

static void read_directly(struct fs_request *request)
{
	ssize_t size = op_read_load(request, request->change.file, read_directly);

	if (size < 0)
		return;
	request->payload = slice_of(request->mount->scratch, size);
	reply_read(request);
}

static void read_after_flush(struct fs_request *request)
{
	if (!awaits_flush(request, read_after_flush))
		read_directly(request);
}

static void init_read(struct fs_request *request, size_t size, off_t offset)
{
	request->locks_pages = true;
	request->size = size;
	request->offset = offset;
	request->span = (struct span){offset, offset + size};
	request->uninterruptible = true; /* EINTR would be SIGBUS to a program that has mapped the file. */
}

static void on_read(fuse_req_t fuse_req, fuse_ino_t file, size_t size, off_t offset,
		    struct fuse_file_info *info)
{
	struct fs_request *request = operation_begin_read(fuse_req, file, info);

	if (!request)
		return;

	struct mount *mount = request->mount;

	init_read(request, size, offset);
	request->flags = info->flags;
	if (!operation_is_direct(info)) {
		request->fills_pages = request->node->pages_cached = true;
		request->read_ahead = kernel_cache_note_read(mount->cache, request->node, request->caller.pid,
							     request->span);
		fs_request_then(request, read_pages);
	} else if (request->handle->direct && !mount->handles.direct_maps &&
		   kernel_cache_has_dirty_pages(request->node)) {
		begin_flush(request, request->span); /* A kernel that has direct maps flushes by itself. */
		fs_request_then(request, read_after_flush);
	} else {
		fs_request_then(request, read_directly);
	}
}

static void on_readlink(fuse_req_t fuse_req, fuse_ino_t file)
{
	struct fs_request *request = operation_begin(fuse_req, file, NULL);

	if (!request)
		return;
	init_read(request, LINK_TARGET_MAX, 0);
	fs_request_then(request, read_directly);
}

/* The hole that decides the result of a seek. The span is empty if there is none. */
static struct span deciding_hole(const struct fs_request *request, int64_t found)
{
	struct replica *replica = request->mount->replica;
	uint64_t from = request->offset;
	struct inode inode;

	if (request->whence == SEEK_HOLE) {
		if (found < 0)
			return (struct span){0};
		from = found;
		found = replica_seek(replica, request->change.file, from, false);
	}
	if (replica_stat(replica, request->change.file, &inode) || from >= inode.size)
		return (struct span){0};
	return (struct span){from, found < 0 ? UINT64_MAX : (uint64_t)found};
}

static void begin_seek(struct fs_request *request);

static void seek_after_flush(struct fs_request *request)
{
	if (!awaits_flush(request, seek_after_flush))
		begin_seek(request);
}

/* A map may have filled a hole, so its pages are flushed first. `span` is the last hole that was flushed for
 * this request. */
static void seek(struct fs_request *request)
{
	int64_t found = replica_seek(request->mount->replica, request->change.file, request->offset,
				     request->whence == SEEK_HOLE);
	struct span hole = kernel_cache_has_dirty_pages(request->node) ? deciding_hole(request, found)
								       : (struct span){0};

	if (hole.from < hole.to && hole.to > request->span.to) {
		request->span = hole;
		begin_flush(request, hole);
		fs_request_then(request, seek_after_flush);
	} else if (found < 0) {
		fs_request_reply(request, (int)found);
	} else {
		fuse_reply_lseek(request->fuse_req, found);
		fs_request_end(request);
	}
}

static void begin_seek(struct fs_request *request)
{
	if (replica_knows_holes(request->mount->replica, request->change.file))
		seek(request);
	else
		fs_request_fetch_holes(request, seek);
}

static void on_lseek(fuse_req_t fuse_req, fuse_ino_t file, off_t offset, int whence,
		     struct fuse_file_info *info)
{
	struct fs_request *request = operation_begin(fuse_req, file, info);

	if (!request)
		return;
	request->offset = offset;
	request->whence = whence;
	if (offset < 0)
		fs_request_reply(request, -ENXIO);
	else
		fs_request_then(request, begin_seek);
}

void op_read_install(struct fuse_lowlevel_ops *table)
{
	table->read = on_read;
	table->readlink = on_readlink;
	table->lseek = on_lseek;
}
