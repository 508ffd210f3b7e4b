/* Reading what files and symbolic links hold, and finding holes. */
#include "fs/fs_clock.h"
#include "fs/operations.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <unistd.h>

/* The kernel sends few background requests at once. If all were held, the notifier might wait for another. */
#define BACKGROUND_HOLD_MAX MILLISECONDS(250)
/* Turns of the loop. Each serves a batch of the requests that the kernel has queued. */
#define DRAIN_TURNS_MAX 64
#define WRITE_WAIT_MAX SECONDS(1) /* Outlasts a round trip. Reads must go on while writes cannot. */

ssize_t content_load(struct request *request, file_id file, step *again)
{
	struct mount *mount = request->mount;
	ssize_t size = replica_read(mount->replica, file, request->offset, LESSER(request->size, WRITE_MAX),
				    mount->scratch);

	if (size == -EAGAIN)
		request_park(request, again);
	else if (size == -ENOMEDIUM || size == -EIO)
		request_fetch_content(request, file, size == -EIO, again);
	else if (size < 0)
		request_answer(request, (int)size);
	return size;
}

bool content_hold_briefly(struct request *request, bool clean, step *again)
{
	if (!clean && !request->release_at)
		request->release_at = fs_now() + BACKGROUND_HOLD_MAX;
	return request_hold(request, clean, again);
}

bool content_hold(struct request *request, step *again)
{
	bool clean = cache_node_clean(request->node, request->ticket);

	return request->flags & O_DIRECT ? content_hold_briefly(request, clean, again)
					 : request_hold(request, clean, again);
}

/* Have the kernel write back what maps have dirtied there. Dropping the pages is the only way to. */
static void begin_flush(struct request *request, struct span span)
{
	cache_drop_pages(request->mount->cache, request->node, span);
	request->ticket = cache_ticket(request->mount->cache);
	request->attempts = 0;
}

/* Linux 6.1 drops a page without waiting for a writeback that has already copied it. */
static bool awaits_flush(struct request *request, step *again)
{
	struct pollfd device = {.fd = fuse_session_fd(request->mount->session), .events = POLLIN};

	if (content_hold(request, again))
		return true;
	if (!request->node->writebacks && (request->attempts++ >= DRAIN_TURNS_MAX || poll(&device, 1, 0) < 1))
		return false;
	request_park(request, again);
	return true;
}

static void answer_read(struct request *request)
{
	fuse_reply_buf(request->kernel, (const char *)request->payload.data, request->payload.size);
	request_end(request);
}

/* These pages may refer to what the file has gained, so a map must reach that before it shows them. */
static void answer_pages(struct request *request)
{
	struct node *node = request->node;

	if (!content_hold_briefly(
		    request, growth_done(node, request->ticket) || !growth_spares(node, request->span.to),
		    answer_pages))
		answer_read(request);
}

/* Of several short reads under way, the kernel takes its size only from the first to be answered. */
static bool follows_lower_read(const struct request *request)
{
	const struct request *other;

	TAILQ_FOREACH (other, &request->mount->requests.all, link)
		if (other->fills_pages && other->node == request->node && other->offset < request->offset)
			return true;
	return false;
}

static void read_pages(struct request *request)
{
	struct mount *mount = request->mount;
	struct node *node = request->node;

	/* The kernel had put that write into these pages, and has dropped them since. */
	if (node->cached_write && spans_overlap(node->cached_write->span, request->span) &&
	    fs_now() < request->started + WRITE_WAIT_MAX) {
		request_park(request, read_pages);
		return;
	}

	ssize_t size = content_load(request, request->change.file, read_pages);

	if (size < 0)
		return;

	uint64_t end = request->offset + size;

	if (!size && end < node->size && follows_lower_read(request)) {
		request_park(request, read_pages);
		return;
	}
	if (end < request->span.to) {
		if (cache_refuses_short_read(mount->cache, node, end, request->ahead)) {
			request_answer(request, -EIO);
			return;
		}
		growth_note_lower_end(node, end);
	}
	request->payload = slice_of(mount->scratch, size);
	request->ticket = cache_ticket(mount->cache);
	readback_note_fill(node, request->caller.pid, request->span);
	overwrites_forget(&node->overwrites, request->span);
	attributes_note_pages(mount, node, request->payload);
	answer_pages(request);
}

static void read_directly(struct request *request)
{
	ssize_t size = content_load(request, request->change.file, read_directly);

	if (size < 0)
		return;
	request->payload = slice_of(request->mount->scratch, size);
	answer_read(request);
}

static void read_flushed(struct request *request)
{
	if (!awaits_flush(request, read_flushed))
		read_directly(request);
}

static void describe_read(struct request *request, size_t size, off_t offset)
{
	request->paging = true;
	request->size = size;
	request->offset = offset;
	request->span = (struct span){offset, offset + size};
	request->uninterruptible = true; /* EINTR would be SIGBUS to a program that has mapped the file. */
}

static void on_read(fuse_req_t kernel, fuse_ino_t file, size_t size, off_t offset,
		    struct fuse_file_info *info)
{
	struct request *request = operation_begin_read(kernel, file, info);

	if (!request)
		return;

	struct mount *mount = request->mount;

	describe_read(request, size, offset);
	request->flags = info->flags;
	if (!operation_is_direct(info)) {
		request->fills_pages = request->node->paged = true;
		request->ahead =
			cache_note_read(mount->cache, request->node, request->caller.pid, request->span);
		request_then(request, read_pages);
	} else if (request->handle->direct && !mount->handles.direct_maps &&
		   cache_has_dirty_pages(request->node)) {
		begin_flush(request, request->span); /* A kernel that has direct maps does so itself. */
		request_then(request, read_flushed);
	} else {
		request_then(request, read_directly);
	}
}

static void on_readlink(fuse_req_t kernel, fuse_ino_t file)
{
	struct request *request = operation_begin(kernel, file, NULL);

	if (!request)
		return;
	describe_read(request, LINK_TARGET_MAX, 0);
	request_then(request, read_directly);
}

/* The hole on which the result of a seek rests. It is empty if there is none. */
static struct span deciding_hole(const struct request *request, int64_t found)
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

static void begin_seek(struct request *request);

static void seek_flushed(struct request *request)
{
	if (!awaits_flush(request, seek_flushed))
		begin_seek(request);
}

/* A hole is none if a map has filled it. `span` is the last one that was flushed for this request. */
static void seek(struct request *request)
{
	int64_t found = replica_seek(request->mount->replica, request->change.file, request->offset,
				     request->whence == SEEK_HOLE);
	struct span hole =
		cache_has_dirty_pages(request->node) ? deciding_hole(request, found) : (struct span){0};

	if (hole.from < hole.to && hole.to > request->span.to) {
		request->span = hole;
		begin_flush(request, hole);
		request_then(request, seek_flushed);
	} else if (found < 0) {
		request_answer(request, (int)found);
	} else {
		fuse_reply_lseek(request->kernel, found);
		request_end(request);
	}
}

static void begin_seek(struct request *request)
{
	if (replica_knows_holes(request->mount->replica, request->change.file))
		seek(request);
	else
		request_fetch_holes(request, seek);
}

static void on_lseek(fuse_req_t kernel, fuse_ino_t file, off_t offset, int whence,
		     struct fuse_file_info *info)
{
	struct request *request = operation_begin(kernel, file, info);

	if (!request)
		return;
	request->offset = offset;
	request->whence = whence;
	if (offset < 0)
		request_answer(request, -ENXIO);
	else
		request_then(request, begin_seek);
}

void content_install(struct fuse_lowlevel_ops *table)
{
	table->read = on_read;
	table->readlink = on_readlink;
	table->lseek = on_lseek;
}
