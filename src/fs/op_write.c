/* Implements write, copy_file_range and fallocate. A write() enters at on_write(). */
#include "fs/op_write.h"

#include "fs/caller.h"
#include "fs/fs_clock.h"
#include "fs/op_read.h"
#include "fs/readback.h"

#include <errno.h>
#include <fcntl.h>
#include <unistd.h>

#define CAPABILITY_XATTR "security.capability"
#define CALLER_CHECK ((usec)200) /* How often to check a writer, until it sleeps and shows its call. */
#define CALLER_WAIT SECONDS(1)   /* Time for the writer to get a processor. */

void op_write_begin_overwrite(struct fs_request *request, struct fs_node *node, struct span span)
{
	request->span = span;
	request->locks_pages = true; /* The writeback of a page may wait for this change. */
	request->overwrite = overwrites_begin(&node->overwrites, span);
}

void op_write_end_overwrite(struct fs_request *request, struct fs_node *node, struct span span,
			    enum page_dropper dropper)
{
	struct kernel_cache *cache = request->mount->cache;
	bool changed = !request->result && span.from < span.to;
	bool dirty = changed && kernel_cache_has_dirty_pages(node);

	if ((dirty && dropper != KERNEL_DROPS_ALL) ||
	    (changed && dropper == DAEMON_DROPS && kernel_cache_has_pages(node)))
		kernel_cache_drop_pages(cache, node, span);
	request->ticket = kernel_cache_ticket(cache);
	overwrite_end(request->overwrite, dirty ? span : (struct span){0}, request->ticket);
	overwrites_prune(&node->overwrites, kernel_cache_oldest_ticket(node));
	request->overwrite = NULL;
	request->mount->requests.ended |= node->writebacks > 0;
}

static uint64_t size_of_file(const struct fs_request *request)
{
	struct inode inode;

	return replica_stat(request->mount->replica, request->change.file, &inode) ? 0 : inode.size;
}

static void reply_write(struct fs_request *request)
{
	if (request->result) {
		fs_request_reply_result(request);
		return;
	}
	fuse_reply_write(request->fuse_req, request->size);
	fs_request_end(request);
}

/* The kernel now believes that the file reaches at least the end of this write. An append may have landed
 * further on. */
static void note_kernel_size(struct fs_request *request, uint64_t end)
{
	struct fs_node *node = request->node;

	if (request->result)
		return;
	growth_note_written(node, end);
	if ((request->change.flags & WRITE_AT_END) && node->opens > node->appenders &&
	    size_of_file(request) > node->kernel_size_min)
		kernel_cache_check_size(request->mount->cache, node);
}

/* A direct write locks no page, so it may wait until memory maps show it. On a direct handle the kernel
 * leaves O_SYNC to the daemon. */
static void finish_direct_write(struct fs_request *request)
{
	if (!request->result && operation_defer_until_clean(request, finish_direct_write))
		return;
	if (!request->result && request->handle->direct && (request->flags & O_DSYNC))
		operation_fsync(request, reply_write);
	else
		reply_write(request);
}

static void direct_write_done(struct fs_request *request)
{
	struct span span = request->span;

	/* If the kernel's size was too large, it now covers pages past the end, which may be zeros. */
	if (request->change.flags & WRITE_AT_END)
		span.to = GREATER(size_of_file(request), request->offset + request->size);
	note_kernel_size(request, request->offset + request->size);
	op_write_end_overwrite(request, request->node, span,
			       request->handle->direct ? DAEMON_DROPS : KERNEL_DROPS);
	finish_direct_write(request);
}

/* A write must remove the file's capabilities. The kernel does that itself unless the handle is direct. The
 * root orders the removal before the write. */
static void drop_capabilities(struct fs_request *request)
{
	struct slice name = slice_of_text(CAPABILITY_XATTR), value;

	if (!replica_xattr(request->mount->replica, request->change.file, name, &value)) {
		struct fs_request *removal = operation_begin_background(request->mount, request->change.file);

		removal->change.kind = CHANGE_SET;
		removal->change.xattrs[0] = (struct xattr_change){.name = name, .remove = true};
		fs_request_change(removal, fs_request_reply_result);
	}
}

static void write_directly(struct fs_request *request)
{
	bool append = request->change.flags & WRITE_AT_END;

	op_write_begin_overwrite(request, request->node,
				 append ? (struct span){size_of_file(request), UINT64_MAX} : request->span);
	if (request->handle->direct)
		drop_capabilities(request);
	request->change.data = request->payload;
	operation_change(request, direct_write_done);
}

static void finish_cached_write(struct fs_request *request)
{
	if (!operation_defer_briefly(request, kernel_cache_node_clean(request->node, request->ticket),
				     finish_cached_write))
		reply_write(request);
}

/* The cached pages of `wrong` differ from the file. */
static void end_cached_write(struct fs_request *request, struct span wrong)
{
	request->node->cached_write = NULL;
	request->mount->requests.ended = true; /* Wake the reads that wait for this write. */
	kernel_cache_note_write(request->mount->cache, request->node, request->span);
	op_write_end_overwrite(request, request->node, wrong, DAEMON_DROPS);
	note_kernel_size(request, request->span.to);
	if (request->pages_stale)
		finish_cached_write(request);
	else
		reply_write(request);
}

static void readback_done(struct fs_request *request)
{
	end_cached_write(request, request->pages_stale ? request->span : (struct span){0});
}

static void cached_write_done(struct fs_request *request)
{
	uint64_t end = request->change.flags & WRITE_AT_END ? size_of_file(request) : request->span.to;
	struct span landed = {end - LESSER(end, request->size), end};

	/* An append may have landed elsewhere than where the kernel has put it. */
	if (request->result || end != request->span.to)
		end_cached_write(request, spans_hull(request->span, landed));
	else
		readback_check(request, readback_done);
}

static void write_through_cache(struct fs_request *request)
{
	struct fs_node *node = request->node;

	node->cached_write = request;
	request->unchecked =
		(struct span){request->span.from, LESSER(request->span.to, size_of_file(request))};
	overwrites_forget(&node->overwrites, request->span);
	op_write_begin_overwrite(request, node, request->span);
	request->change.data = request->payload;
	operation_change(request, cached_write_done);
}

static void end_writeback(struct fs_request *request)
{
	request->node->writebacks--;
}

static void write_back(struct fs_request *request);

static void writeback_done(struct fs_request *request)
{
	const struct change *change = &request->change;

	if (request->result) {
		fs_request_reply_result(request);
		return;
	}
	request->span.from = change->offset + change->data.size;
	if (request->span.from < request->span.to)
		request->payload = slice_of(change->data.data + change->data.size,
					    request->span.to - request->span.from);
	write_back(request);
}

/* Write the parts of `span` that no other change has overwritten, one at a time. `payload` has the span's
 * bytes. The kernel's size may be too large, and a memory map can add nothing to a file, so this stops at the
 * true end. */
static void write_back(struct fs_request *request)
{
	const struct overwrites *overwrites = &request->node->overwrites;
	struct inode inode;

	if (!operation_stat(request, &inode))
		return;
	request->span.to = GREATER(LESSER(request->span.to, inode.size), request->span.from);

	struct span span = request->span, gap = overwrites_first_gap(overwrites, span);

	if (span.from < span.to && overwrites_under_way(overwrites, span)) {
		fs_request_park(request, write_back);
	} else if (gap.from < gap.to) {
		if (gap.to < span.to)
			fs_request_keep_payload(request);
		request->change.offset = gap.from;
		request->change.data =
			slice_of(request->payload.data + (gap.from - span.from), gap.to - gap.from);
		operation_change(request, writeback_done);
	} else {
		end_writeback(request);
		reply_write(request);
	}
}

static void write_content(struct fs_request *request)
{
	request->change.offset = request->change.flags & WRITE_AT_END ? 0 : request->offset;
	if (request->bypasses_cache)
		write_directly(request);
	else
		write_through_cache(request);
}

/* The kernel passes on neither RWF_APPEND nor RWF_NOAPPEND, so only the writer's system call shows them. */
static void detect_append_then_write(struct fs_request *request)
{
	enum caller_activity activity = caller_activity(request->caller.pid);
	bool unknown = activity == ACTIVITY_RUNNING && fs_now() < request->started + CALLER_WAIT;

	request->let_through = false;
	request->let_through_at = unknown ? fs_now() + CALLER_CHECK : 0;
	if (fs_request_defer_unless(request, !unknown, detect_append_then_write))
		return;
	if (activity == ACTIVITY_APPENDING)
		request->change.flags |= WRITE_AT_END;
	else if (activity == ACTIVITY_WRITING_IN_PLACE)
		request->change.flags &= ~(uint32_t)WRITE_AT_END;
	write_content(request);
}

/* The offset is a size that the kernel may have, so this may be an append. Reading the writer's system call
 * is slow, so that is done only for the rare writes that would land elsewhere than at their offset, or leave
 * a hole. */
static void write_at_possible_end(struct fs_request *request)
{
	uint64_t size = size_of_file(request);

	if (request->flags & O_APPEND ? request->offset != size : request->offset > size)
		detect_append_then_write(request);
	else
		write_content(request);
}

static void on_write(fuse_req_t fuse_req, fuse_ino_t file, const char *data, size_t size, off_t offset,
		     struct fuse_file_info *info)
{
	struct fs_request *request = operation_begin(fuse_req, file, info);

	if (!request)
		return;

	struct change *change = &request->change;

	change->kind = CHANGE_WRITE;
	request->payload = slice_of(data, size);
	request->offset = offset;
	request->size = size;
	request->span = (struct span){offset, offset + size};
	request->flags = info->flags;
	request->locks_pages = true;
	if (info->writepage) {
		request->writeback = true;
		request->node->writebacks++;
		request->undo = end_writeback;
		fs_request_then(request, write_back);
		return;
	}

	/* The kernel puts an append at the size that it believes, which nearly always is the latest. */
	const struct possible_sizes *sizes = &request->node->sizes;
	bool possible_end = possible_sizes_contain(sizes, offset),
	     append = possible_end && (info->flags & O_APPEND);
	bool certain = !possible_end || (append && request->offset == sizes->latest);

	change->flags = operation_privileges(request) | (append ? WRITE_AT_END : 0);
	growth_note_write(request->node, request->span.to);
	request->bypasses_cache = operation_is_direct(info);
	request->node->pages_cached |= !request->bypasses_cache;
	fs_request_then(request, certain ? write_content : write_at_possible_end);
}

static void copy_done(struct fs_request *request)
{
	note_kernel_size(request, request->span.to);
	op_write_end_overwrite(request, request->node, request->span, KERNEL_DROPS);
	finish_direct_write(request);
}

/* After a copy the kernel discards whole pages, with all that a memory map has stored in them meanwhile. */
static bool would_discard_dirty_bytes(const struct fs_request *request, struct span span)
{
	uint64_t page = (uint64_t)getpagesize();

	return request->node->mappers &&
	       (span.from % page || (span.to % page && span.to < size_of_file(request)));
}

/* A short copy is allowed, and callers go on from there. */
static void copy(struct fs_request *request)
{
	ssize_t size = op_read_load(request, request->change.from, copy);

	if (size < 0)
		return;

	struct span span = {request->change.offset, request->change.offset + size};

	request->size = size;
	request->change.from = 0;
	request->change.data = slice_of(request->mount->scratch, size);
	if (!size) {
		reply_write(request);
	} else if (would_discard_dirty_bytes(request, span)) {
		fs_request_reply(request, -EOPNOTSUPP); /* The kernel then reads and writes by itself. */
	} else {
		op_write_begin_overwrite(request, request->node, span);
		operation_change(request, copy_done);
	}
}

static void on_copy_file_range(fuse_req_t fuse_req, fuse_ino_t source, off_t source_offset,
			       struct fuse_file_info *source_info, fuse_ino_t file, off_t offset,
			       struct fuse_file_info *info, size_t size, int flags)
{
	struct fs_request *request = operation_begin(fuse_req, file, info);

	(void)source_info;
	(void)flags;
	if (!request)
		return;
	request->change.kind = CHANGE_WRITE;
	request->change.flags = operation_privileges(request);
	request->change.offset = offset;
	request->change.from = source;
	request->offset = source_offset;
	request->size = size;
	fs_request_then(request, copy);
}

static void finish_fallocate(struct fs_request *request)
{
	if (request->result || !operation_defer_until_clean(request, finish_fallocate))
		fs_request_reply_result(request);
}

static void fallocate_done(struct fs_request *request)
{
	const struct change *change = &request->change;

	if (!request->result && !(change->flags & ALLOCATE_KEEP_SIZE))
		growth_note_written(request->node, change->offset + change->length);
	op_write_end_overwrite(request, request->node, request->span, KERNEL_DROPS);
	finish_fallocate(request);
}

static void on_fallocate(fuse_req_t fuse_req, fuse_ino_t file, int mode, off_t offset, off_t length,
			 struct fuse_file_info *info)
{
	const int zeroing = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE;
	struct fs_request *request = operation_begin(fuse_req, file, info);

	if (!request)
		return;
	if (mode & ~(zeroing | FALLOC_FL_KEEP_SIZE)) {
		fs_request_reply(request, -EOPNOTSUPP);
		return;
	}
	request->change.kind = CHANGE_ALLOCATE;
	request->change.flags = operation_privileges(request) | (mode & zeroing ? ALLOCATE_ZERO : 0) |
				(mode & FALLOC_FL_KEEP_SIZE ? ALLOCATE_KEEP_SIZE : 0);
	request->change.offset = offset;
	request->change.length = length;
	op_write_begin_overwrite(request, request->node,
				 mode & zeroing ? (struct span){offset, (uint64_t)offset + length}
						: (struct span){0});
	operation_change(request, fallocate_done);
}

void op_write_install(struct fuse_lowlevel_ops *table)
{
	table->write = on_write;
	table->copy_file_range = on_copy_file_range;
	table->fallocate = on_fallocate;
}
